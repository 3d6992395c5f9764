"""Entry points and factories, through the command line."""

import json
import sys

import pytest
from qiskit import QuantumCircuit
from qiskit.providers import JobStatus

import labshadow as ls
import mock_vendors
from labshadow.backends import Backend
from mock_vendors import Cloud, Killed, Service

RUN = ["run", "bell.stim", "--settings", 20, "--no-calibrate", "--out", "run", "--backend"]


@pytest.fixture
def service(here, monkeypatch):
    """A factory in the working directory, and an installed package that registers two names."""
    (here / "bell.stim").write_text("H 0\nCX 0 1")
    (here / "my_lab.py").write_text("from mock_vendors import make_cloud\nnumber = 3\nwrong = dict")
    package = here / "site" / "acme-1.dist-info"
    package.mkdir(parents=True)
    (package / "METADATA").write_text("Name: acme\nVersion: 1")
    entries = "[labshadow.backends]\nacme = mock_vendors:make_cloud\nstim = mock_vendors:make_cloud"
    (package / "entry_points.txt").write_text(entries)
    monkeypatch.setattr(sys, "path", [*(each for each in sys.path if each), str(package.parent)])
    monkeypatch.setattr(mock_vendors, "SHARED", Service())
    yield mock_vendors.SHARED
    sys.modules.pop("my_lab", None)


@pytest.mark.parametrize("name", ["acme", "my_lab:make_cloud"])
def test_run_status_cancel_resume_and_calibrate(name, service, command, here):
    again = ["--backend", name] * (":" in name)
    service.state = JobStatus.QUEUED
    assert command(*RUN, name, "--layout", "4,3", "--no-wait")[0] == 0
    assert command("status", "run", *again)[1].count("waiting") == 2
    service.jobs["job-0"]["state"] = service.state = JobStatus.DONE
    assert command("cancel", "run", *again)[0] == 0
    assert [job["state"] for job in service.jobs.values()] == [JobStatus.DONE, JobStatus.CANCELLED]
    assert command("resume", "run", *again)[0] == 1 and len(service.jobs) == 2
    assert command("resume", "run", "--resubmit", *again)[0] == 0 and len(service.jobs) == 3
    data = ls.load("run")
    assert data.num_shots == 20 and set(data.provenance.physical_qubits) == {3, 4}
    calibrate = [
        "calibrate",
        "--backend",
        name,
        "--qubits",
        "1,4",
        "--out",
        "c.json",
        "--terms",
        "price-per-job=1",
    ]
    assert "over the budget" in command(*calibrate, "--max-cost", 1)[2]
    assert command(*calibrate, "--max-cost", 2)[0] == 0 and (here / "c.json").exists()


@pytest.mark.parametrize("field", ["given_name", "backend"])
@pytest.mark.parametrize("verb", ["resume", "status", "cancel"])
def test_a_name_in_a_run_directory_is_never_imported(field, verb, service, command, here):
    command(*RUN, "acme", "--no-wait")
    file = here / "run" / "manifest.json"
    manifest = json.loads(file.read_text())
    manifest["execution"] |= {"given_name": None, "options": {}, field: "my_lab:make_cloud"}
    file.write_text(json.dumps(manifest))
    sys.path.append(str(here))
    status, _, errors = command(verb, "run")
    assert status == 1 and "--backend" in errors and "my_lab" not in sys.modules


def test_built_in_names_win(service, command):
    assert command(*RUN, "stim")[0] == 0 and not service.jobs


@pytest.mark.parametrize("name", ["fake_manila", "ibm_fez"])
def test_a_backend_with_a_name_like_ibms_is_not_rebuilt_as_ibms(name):
    class Own(Backend):
        def sample(self, request):
            raise Killed

        def options(self):
            return {}

    own = Own()
    own.name = name
    for out, backend in enumerate([Cloud(Service(faults={("status", 0): Killed()}), name), own]):
        with pytest.raises(Killed):
            ls.run(QuantumCircuit(1), ls.PauliSchedule(1, 2), backend, False, str(out))
        with pytest.raises(ls.InputError, match="your own"):
            ls.resume(str(out))


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("acne", 'or "acme"'),
        ("nowhere:make", "needs the module nowhere"),
        ("my_lab:number", "not a function"),
        ("my_lab:absent", "not a function"),
        ("my_lab:wrong", "not dict"),
        ("lab/x.py:make", "not of the form"),
    ],
)
def test_bad_names(name, message, service, command):
    status, _, errors = command(*RUN, name)
    assert status == 1 and message in " ".join(errors.split())

"""Braket's own provider over a mock device. It cannot be installed beside Dask, so `.ci/run` gives it its own place."""

import os
import re
from unittest.mock import MagicMock

import pytest

import labshadow as ls
from support import ising_circuit

os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
provider = pytest.importorskip("qiskit_braket_provider")
FOLDED, ZZ = ls.Sweep.folded(ising_circuit(2, 1), (1, 3)), ls.BasisSchedule(["ZZ"], 100)


def garnet(sent, pragmas=("verbatim",), native=("cz", "prx", "barrier")):
    """Five qubits in a line, whose labels begin at 1."""
    import networkx
    from braket.aws import AwsDeviceType
    from braket.device_schema.iqm import IqmDeviceCapabilities

    graph = {str(q): [str(other) for other in (q - 1, q + 1) if 1 <= other <= 5] for q in range(1, 6)}
    program, programs = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"
    operations = ["cnot", "cz", "h", "rx", "ry", "rz", "prx", "zz"]
    actions = {
        program: {"supportedOperations": operations, "supportedPragmas": list(pragmas)},
        programs: {"maximumExecutables": 100, "maximumTotalShots": 200_000},
    }
    device = MagicMock(type=AwsDeviceType.QPU, gate_calibrations=None, arn="mock")
    device.name = "Garnet"
    device.properties = IqmDeviceCapabilities.parse_obj(
        {
            "service": {
                "executionWindows": [],
                "shotsRange": [1, 20_000],
                "deviceCost": {"price": 0.00145, "unit": "shot"},
            },
            "action": {name: {"actionType": name, "version": ["1"], **own} for name, own in actions.items()},
            "paradigm": {
                "qubitCount": 5,
                "nativeGateSet": list(native),
                "connectivity": {"fullyConnected": False, "connectivityGraph": graph},
            },
            "deviceParameters": {},
        }
    )
    device.topology_graph = networkx.DiGraph([(int(a), int(b)) for a in graph for b in graph[a]])

    def run(circuits, **options):
        sent.append(([circuits[k].to_ir("OPENQASM").source for k in range(len(circuits))], options))
        return MagicMock(id=f"task-{len(sent)}")

    device.run = run
    return provider.BraketAwsBackend(device=device)


@pytest.mark.parametrize("native", [("cz", "prx", "barrier"), ("cz", "prx")])
def test_folds_and_calibration_go_verbatim_to_the_devices_own_labels(native):
    ls.submit(FOLDED, ZZ, garnet(sent := [], native=native), out="run", layout=[3, 4], seed=1)
    (measured, options), (calibration, same_options) = sent
    for source in (*measured, *calibration):
        assert "#pragma braket verbatim" in source and "q[" not in source
        assert re.findall(r"measure (\$\d)", source) == ["$4", "$5"] and set(re.findall(r"\$\d", source)) == {
            "$4",
            "$5",
        }
    twirls = len(measured) // 2
    assert [source.count("cz ") for source in measured] == [2] * twirls + [6] * twirls
    assert len(set(measured[twirls:])) == twirls >= 32
    assert {**options, "shots": 0} == {**same_options, "shots": 0}


@pytest.mark.parametrize(
    ("pragmas", "options"), [((), {}), (("verbatim",), {"run_options": {"verbatim": False}})]
)
def test_what_a_device_cannot_promise_is_refused(pragmas, options):
    device, circuit = garnet(sent := [], pragmas), ising_circuit(2, 1)
    for arguments, more in (
        ((FOLDED, ZZ, device, False), {}),
        ((circuit, ZZ, device, False), {"layout": [3, 4]}),
        ((circuit, ZZ, device, True), {}),
    ):
        with pytest.raises(ls.InputError, match="may recompile"):
            ls.submit(*arguments, out="run", **options, **more)
    with pytest.warns(ls.LabshadowWarning, match="Readout is not calibrated"):
        ls.submit(circuit, ls.AllBasesSchedule(2), device, out="run", **options)
    assert len(sent) == 1

import os

import pytest

from labshadow.backends import ibm
from stand_in import CRN, StandIn, environment, log_in


@pytest.fixture(scope="session")
def running_stand_in():
    server = StandIn()
    yield server
    server.shutdown()


@pytest.fixture
def service(running_stand_in, here, monkeypatch):
    """The stand-in, fresh, as the only account that labshadow can log in to."""
    running_stand_in.reset()
    for name in [
        name for name in os.environ if name.startswith("QISKIT_IBM") or name.lower().endswith("_proxy")
    ]:
        monkeypatch.delenv(name)
    for name, value in {**environment(running_stand_in.url), "HOME": str(here)}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(
        ibm, "connect", lambda _, instance: log_in(running_stand_in.url, instance=instance or CRN)
    )
    return running_stand_in

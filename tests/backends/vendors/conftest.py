import pytest

from labshadow.backends import QiskitBackend


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch, here):
    monkeypatch.setattr(QiskitBackend, "poll_seconds", 0)
    monkeypatch.setattr(QiskitBackend, "retry_seconds", (0,))

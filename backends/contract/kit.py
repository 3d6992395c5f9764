"""Running the checks: as one call, or as the methods of a test class."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from labshadow._arrays import as_choice, as_count
from labshadow.backends.base import Backend, as_queue
from labshadow.backends.contract.bench import Bench, ContractError
from labshadow.backends.contract.checks import CHECKS
from labshadow.backends.selection import adapter_for
from labshadow.backends.terms import Terms
from labshadow.errors import BackendError, InputError

_FEWEST_SHOTS, _MOST_QUBITS, _MOST_NOISE = 50, 10, 0.4


@dataclass(frozen=True)
class ContractReport:
    """The checks that passed, the optional ones that the adapter refused with its reasons, and the shots spent."""

    backend: str
    passed: tuple[str, ...]
    refused: dict[str, str]
    shots: int

    def __str__(self) -> str:
        refusals = "".join(f"\nIt refused {name}: {reason}" for name, reason in self.refused.items())
        return f"{self.backend} passed {len(self.passed)} checks, with {self.shots:,} shots.{refusals}"


def _builder(backend: Any) -> Callable[[], Backend]:
    return lambda: adapter_for(backend() if callable(backend) else backend, {})


def _chosen(adapter: Backend, checks: Iterable[str] | None) -> list[str]:
    names = list(CHECKS) if checks is None else [as_choice(name, "checks", tuple(CHECKS)) for name in checks]
    return [name for name in names if name != "queue" or as_queue(adapter)]


def _shots_each(adapter: Backend, shots: int) -> int:
    allowed = (adapter.terms or Terms()).allowed_shots(as_count(shots, "shots"))
    if allowed < _FEWEST_SHOTS:
        raise InputError(
            f"The checks need {_FEWEST_SHOTS} shots per circuit to show anything, not {allowed}."
        )
    return allowed


def contract_shots(backend: Any, *, shots: int = 400, checks: Iterable[str] | None = None) -> int:
    """The most shots that `check_backend` would spend with these arguments. Nothing is sent.

    >>> contract_shots("statevector", shots=100)
    5100
    """
    adapter = _builder(backend)()
    return _shots_each(adapter, shots) * sum(CHECKS[name].settings for name in _chosen(adapter, checks))


def check_backend(
    backend: Any,
    *,
    noise: float = 0.0,
    shots: int = 400,
    num_qubits: int | None = None,
    checks: Iterable[str] | None = None,
    seed: int = 1,
) -> ContractReport:
    """Check an adapter against dense matrices, and raise `ContractError` at the first check that it fails.

    This spends shots, which are not saved: see `contract_shots`. A sound adapter fails by chance in fewer than
    one call in 10,000.

    Args:
        backend: Anything that `ls.run` takes, or a function that makes it. Only with a function or a name can
            the check of a queue collect a job through a new adapter, as `resume` does.
        noise: The largest fraction of shots that the device may get wrong, up to 0.4.
        shots: Per circuit. It is brought into the backend's range.
        num_qubits: How many the device has, if it has fewer than 10 and no Qiskit target that says so.
        checks: Some of the names in `CHECKS`, in place of all.

    >>> print(check_backend("statevector"))
    statevector passed 11 checks, with 20,400 shots.
    """
    if not 0 <= noise <= _MOST_NOISE:
        raise InputError(f"noise must lie between 0 and {_MOST_NOISE}, or a broken adapter could pass.")
    build = _builder(backend)
    adapter = build()
    size = num_qubits or getattr(getattr(adapter, "target", None), "num_qubits", None) or _MOST_QUBITS
    if size < 2:
        raise InputError(f"The checks need two qubits, and {adapter.name} has {size}.")
    bench = Bench(adapter, build, min(size, _MOST_QUBITS), _shots_each(adapter, shots), noise, seed)
    passed, refused = [], {}
    for name in _chosen(adapter, checks):
        before = bench.spent_shots
        try:
            CHECKS[name].run(bench)
            passed.append(name)
        except InputError as error:
            if not CHECKS[name].optional:
                raise
            refused[name], bench.spent_shots = str(error), before
        except (ContractError, BackendError) as error:
            raise ContractError(
                f"{adapter.name} fails the check {name}, after {bench.spent_shots:,} shots in all. {error}"
            ) from None
    return ContractReport(adapter.name, tuple(passed), refused, bench.spent_shots)


class BackendContract:
    """A mixin for pytest or unittest, with one test for each check. Write `make_backend`.

    Attributes:
        unsupported: The optional checks that the adapter must refuse, such as "clifford". It must pass the rest.
        noise, shots, num_qubits: As in `check_backend`.

    >>> class TestMine(BackendContract):
    ...     def make_backend(self):
    ...         return "statevector"
    >>> TestMine().test_bit_order()
    """

    noise = 0.0
    shots = 400
    num_qubits: int | None = None
    unsupported: Sequence[str] = ()

    def make_backend(self) -> Any:
        """A new adapter, a Qiskit backend or a name."""
        raise NotImplementedError("Write make_backend, which returns the backend to test.")

    def _check(self, name: str) -> None:
        report = check_backend(
            self.make_backend, noise=self.noise, shots=self.shots, num_qubits=self.num_qubits, checks=[name]
        )
        if name in report.refused and name not in self.unsupported:
            raise ContractError(f"{report} If that is meant, list {name!r} in unsupported.")
        if name in report.passed and name in self.unsupported:
            raise ContractError(f"{report.backend} passes {name}, so take it out of unsupported.")


def _test_of(name: str) -> Callable[[BackendContract], None]:
    def test(self: BackendContract) -> None:
        self._check(name)

    test.__name__ = f"test_{name}"
    return test


for _name in CHECKS:
    setattr(BackendContract, f"test_{_name}", _test_of(_name))

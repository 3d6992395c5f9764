"""Every estimator with each of its methods, as questions that have an exact answer."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import dense
import numpy as np
from experiments import moment, partial_transpose
from qiskit.quantum_info import Pauli, SparsePauliOp

import labshadow as ls
from labshadow.estimators.bayesian import priors
from labshadow.estimators.methods import methods_for

#: The exported names of the estimators' package that need no question of their own.
NO_QUESTION = {
    "Estimate": "the type of an answer",
    "Posterior": "what posterior returns",
    "LocalDuals": 'the fit behind method="local_duals"',
    "TNICE": 'the fit behind method="tn_ice"',
    "covariance": "gives no interval",
    "calibrate_damping": "gives a calibration",
    "drift": "a test, whose false alarms the suite counts",
    "extrapolate": "its model's bias is outside its interval, and the suite counts its coverage",
    "FittedMPS": "what fit_mps returns",
    "NeuralState": "what the neural fits return",
}
_GENERATOR = SparsePauliOp(["IZ", "XI", "YI"], [0.5, 0.4, 0.3])


@dataclass(frozen=True)
class Question:
    """`ask(experiment, data, other)` estimates `truth(experiment)`. `other` is an independent repeat.

    Its rarest Pauli is among `paulis(experiment)`, or else is one on all of the first `span` qubits. A `slow`
    question is put to fewer experiments, of at most `most_qubits`. One that `assumes` a prior or a model has to
    cover or warn, and is never called well sampled.
    """

    estimator: str
    quantity: str
    method: str
    ask: Callable
    truth: Callable
    span: int | None = None
    paulis: Callable | None = None
    slow: bool = False
    most_qubits: int = 8
    assumes: bool = False

    @property
    def name(self):
        return f"{self.quantity}, {self.method}" if self.method else self.quantity


def exported_estimators():
    """The names of all functions and classes that the package exports from its estimators and networks."""
    import labshadow.neural

    found = {name: getattr(package, name) for package in (ls, labshadow.neural) for name in package.__all__}
    return {
        name
        for name, each in found.items()
        if (inspect.isfunction(each) or inspect.isclass(each))
        and each.__module__.startswith(("labshadow.estimators", "labshadow.neural"))
    }


@lru_cache(maxsize=8)
def _observable(experiment, weight):
    return experiment.energy if weight is None else experiment.largest_pauli(min(weight, experiment.qubits))


def _linear():
    for method in methods_for("expectation"):
        cost = {"slow": True, "most_qubits": 6} if method == "tn_ice" else {}
        for quantity, weight in (("Pauli on 2", 2), ("Pauli on 4", 4), ("energy", None)):
            operator = partial(_observable, weight=weight)
            yield Question(
                "expectation",
                quantity,
                method,
                lambda e, data, _, m=method, o=operator: ls.expectation(data, o(e), m),
                lambda e, o=operator: e.value_of(o(e)),
                paulis=operator,
                **cost,
            )
        yield Question(
            "fidelity",
            "fidelity",
            method,
            lambda e, data, _, m=method: ls.fidelity(data, e.target, m),
            _fidelity,
            **({"most_qubits": 6} if method in ("local_duals", "median_of_means") else cost),
        )
    yield Question(
        "fidelity",
        "fidelity",
        "factorized",
        lambda e, data, _: ls.fidelity(data, e.target, "factorized"),
        _fidelity,
        slow=True,
        assumes=True,
    )
    yield Question(
        "sum_of_squares",
        "squares of three Paulis",
        "",
        lambda e, data, _: ls.sum_of_squares(data, ["X0 X1", "Z0 Z1", "Y0"]),
        lambda e: sum(np.trace(e.reduced(2) @ Pauli(p).to_matrix()).real ** 2 for p in ("XX", "ZZ", "IY")),
        span=2,
    )
    yield Question(
        "rdm",
        "hopping of fermions",
        "",
        lambda e, data, _: ls.rdm(data, order=1)[0, 1].imag,
        lambda e: e.reduced(2)[2, 1].imag,
        span=2,
    )
    yield Question(
        "density_matrix",
        "matrix element",
        "",
        lambda e, data, _: ls.density_matrix(data, [0, 1])[0, 3].real,
        lambda e: e.reduced(2)[0, 3].real,
        span=2,
    )


def _fidelity(experiment):
    vector = experiment.target.statevector
    return float((vector.conj() @ experiment.rho @ vector).real)


def _entropy(rho):
    return -np.log2(moment(rho, 2))


def _second_qubit(experiment):
    return np.einsum("aibi->ab", experiment.reduced(2).reshape(2, 2, 2, 2))


def _nonlinear():
    for method in methods_for("purity"):
        for quantity, span in (("purity of 2", 2), ("purity of all", None)):
            yield Question(
                "purity",
                quantity,
                method,
                lambda e, data, _, m=method, k=span: ls.purity(data, range(k or e.qubits), m),
                lambda e, k=span: moment(e.reduced(k or e.qubits), 2),
                span=span,
                slow=method == "factorized",
                assumes=method == "factorized",
            )
    three = lambda e: min(3, e.qubits)  # noqa: E731
    transposed = lambda e, order: moment(partial_transpose(e.reduced(2)), order)  # noqa: E731
    yield from (
        Question(estimator, quantity, "", ask, truth, span=span)
        for estimator, quantity, span, ask, truth in (
            (
                "renyi_entropy",
                "entropy of 3",
                3,
                lambda e, data, _: ls.renyi_entropy(data, range(three(e))),
                lambda e: _entropy(e.reduced(three(e))),
            ),
            (
                "mutual_information",
                "mutual information",
                2,
                lambda e, data, _: ls.mutual_information(data, [0], [1]),
                lambda e: _entropy(e.reduced(1)) + _entropy(_second_qubit(e)) - _entropy(e.reduced(2)),
            ),
            (
                "trace_moment",
                "third moment of 3",
                3,
                lambda e, data, _: ls.trace_moment(data, range(three(e))),
                lambda e: moment(e.reduced(three(e)), 3),
            ),
            (
                "partial_transpose_moment",
                "transposed moment",
                2,
                lambda e, data, _: ls.partial_transpose_moment(data, [0], [1]),
                lambda e: transposed(e, 3),
            ),
            (
                "distilled",
                "distilled Pauli",
                None,
                lambda e, data, _: ls.distilled(data, _observable(e, 2)),
                lambda e: np.trace(_observable(e, 2).to_matrix() @ e.rho @ e.rho).real / moment(e.rho, 2),
            ),
            (
                "p3_test",
                "p3 test",
                2,
                lambda e, data, _: ls.p3_test(data, [0], [1]),
                lambda e: transposed(e, 2) ** 2 - transposed(e, 3),
            ),
            (
                "overlap",
                "overlap of 3",
                3,
                lambda e, data, other: ls.overlap(data, other, range(three(e))),
                lambda e: moment(e.reduced(three(e)), 2),
            ),
            (
                "cross_fidelity",
                "cross fidelity of 2",
                2,
                lambda e, data, other: ls.cross_fidelity(data, other, [0, 1]),
                lambda e: 1.0,
            ),
        )
    )


def _polynomials():
    """Each on the first three qubits, or on both of two."""

    def three(name, quantity, truth, *more, **options):
        def ask(experiment, data, _):
            return getattr(ls, name)(data, *more, qubits=range(min(3, experiment.qubits)), **options)

        return Question(name, quantity, "", ask, lambda e: truth(e.reduced(min(3, e.qubits))), span=3)

    def sandwich(a, b):  # of the first qubit's Y
        flip = np.kron(np.eye(len(a) // 2), [[0, -1j], [1j, 0]])
        return np.trace(a @ flip @ b @ flip).real

    yield three("polynomial", "own polynomial", lambda rho: sandwich(rho, rho), sandwich)
    for order in range(3):
        truth = partial(dense.fisher_bound, generator=_GENERATOR, order=order)
        yield three("fisher_information", f"Fisher bound {order}", truth, _GENERATOR, order)
    yield three("sector_weight", "sector weight", partial(dense.sector_weight, charge=1), charge=1)
    yield three("purity", "sector purity", partial(dense.sector_purity, charge=1), charge=1)
    yield three("entanglement_asymmetry", "asymmetry", dense.asymmetry)
    yield three("stabilizer_entropy", "stabilizer entropy", dense.stabilizer_entropy)
    for order in (3, 4):
        yield three("renyi_entropy", f"Rényi-{order} entropy", partial(dense.renyi, order=order), order=order)
    yield Question(
        "variance",
        "variance of the energy",
        "",
        lambda e, data, _: ls.variance(data, e.energy),
        lambda e: e.value_of(e.energy @ e.energy) - e.value_of(e.energy) ** 2,
        span=4,
    )


def _prior(name, experiment):
    kind = getattr(priors, name)
    return kind(experiment.target) if "target" in inspect.signature(kind).parameters else kind()


@lru_cache(maxsize=1)
def _corrector(experiment):
    from labshadow.neural import Corrector

    prior = ls.priors.Depolarized(experiment.target)
    return Corrector.for_fidelity(experiment.target, prior, experiment.plan, seed=0)


def _fitted(fit, experiment, data):
    import labshadow.neural

    short = {} if fit == "fit_mps" else {"steps": 100, "restarts": 0}
    state = getattr(labshadow.neural if short else ls, fit)(data, seed=0, **short)
    return state.expectation(_observable(experiment, 4))


def _assuming():
    for name in sorted(
        set(priors.__all__) - {"Prior", "Sampler", "NoisyCircuit"}
    ):  # those are the user's own code
        cost = {"Depolarized": {}, "LocalNoise": {"slow": True, "most_qubits": 5}}
        yield Question(
            "posterior",
            "posterior fidelity",
            name,
            lambda e, data, _, p=name: ls.posterior(data, _prior(p, e), seed=0).fidelity(e.target),
            _fidelity,
            assumes=True,
            **cost.get(name, {"slow": True, "most_qubits": 2}),
        )
    yield Question(
        "Corrector", "corrector", "", lambda e, data, _: _corrector(e).estimate(data), _fidelity, assumes=True
    )
    for fit in ("fit_mps", "fit_nsqst", "fit_nnqst"):
        yield Question(
            fit,
            "model's Pauli",
            fit,
            lambda e, data, _, f=fit: _fitted(f, e, data),
            lambda e: e.value_of(_observable(e, 4)),
            slow=True,
            most_qubits=4,
            assumes=True,
        )


POLYNOMIALS = list(_polynomials())
QUESTIONS = {question.name: question for question in (*_linear(), *_nonlinear(), *POLYNOMIALS, *_assuming())}


def left_out():
    """Exported estimators that no question covers. The audit refuses to run while there are any."""
    return exported_estimators() - {question.estimator for question in QUESTIONS.values()} - set(NO_QUESTION)

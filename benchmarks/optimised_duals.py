"""Variance per shot, time and memory of local duals and TN-ICE. Each case runs in a process of its own.

python benchmarks/optimised_duals.py FOLDER_OF_HAMILTONIANS [local] [lih] [limit] [ghz]
"""

import argparse
import json
import time
import warnings

import numpy as np
from harness import OUTPUT, describe_machine, in_fresh_process, peak_megabytes, run_peer
from molecules import ground_state, read_hamiltonian
from qiskit.quantum_info import SparsePauliOp

import labshadow as ls

PEER_SHOTS = 500
_ROTATIONS = (
    np.array([[[1, 1], [1, -1]], [[1, -1j], [1, 1j]], [[2**0.5, 0], [0, 2**0.5]]], np.complex64) / 2**0.5
)


def sample(state, shots, rng):
    """Uniform Pauli shots of a statevector, collapsing qubit after qubit. Shots share equal histories."""
    n, pieces = len(state).bit_length() - 1, []
    for count in np.diff([*range(0, shots, 50_000), shots]):
        bases, bits = rng.integers(3, size=(count, n)), np.empty((count, n), np.uint8)
        branches, branch_of = state[None].astype(np.complex64), np.zeros(count, int)
        for qubit in reversed(range(n)):
            cases, case_of = np.unique(3 * branch_of + bases[:, qubit], return_inverse=True)
            rotated = _ROTATIONS[cases % 3] @ branches.reshape(len(branches), 2, -1)[cases // 3]
            weights = (np.abs(rotated) ** 2).sum(axis=2)[case_of]
            bits[:, qubit] = rng.random(count) * weights.sum(axis=1) > weights[:, 0]
            branches, branch_of = rotated.reshape(2 * len(cases), -1), 2 * case_of + bits[:, qubit]
        pieces.append((bases.astype(np.uint8), bits))
    return ls.Dataset.from_paulis(*map(np.concatenate, zip(*pieces, strict=True)))


def measured(function):
    """The function's result, and its time and the process's peak memory."""
    wall, cpu = time.perf_counter(), time.process_time()
    result = function()
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    return result, {**times, "megabytes": peak_megabytes()}


def cross_fitted(data, observable, truth, method, **options):
    estimate, cost = measured(lambda: ls.expectation(data, observable, method=method, **options))
    variance, sigmas = estimate.stderr**2 * data.num_shots, (estimate.value - truth) / estimate.stderr
    return {"variance": variance, "sigmas": sigmas, **cost, "notes": estimate.notes}


def warm_up(method):
    """Load the compiled kernels, so that compiling is not timed."""
    ls.expectation(sample(np.eye(4)[0], 200, np.random.default_rng(0)), "Z0 X1", method=method)


def local(folder, name):
    """Five runs of 200,000 shots, and the peer on a slice of the first."""
    hamiltonian = read_hamiltonian(folder, name)
    (energy, state), rng = ground_state(hamiltonian), np.random.default_rng(1)
    warm_up("local_duals")
    data = sample(state, 200_000, rng)
    runs = [cross_fitted(data, hamiltonian, energy, "local_duals")]
    runs += [cross_fitted(sample(state, 200_000, rng), hamiltonian, energy, "local_duals") for _ in range(4)]
    bases, bits = data.settings.bases, data.shot_bits
    terms = {"labels": hamiltonian.paulis.to_labels(), "coefficients": hamiltonian.coeffs.real}
    peer = run_peer("empirical_duals.py", bases=bases[:PEER_SHOTS], bits=bits[:PEER_SHOTS], **terms)
    # The peer's work is per distinct outcome. Its fit is left out, which is in its favour.
    peer_seconds = peer["estimate_seconds"] * len(np.unique(2 * bases + bits, axis=0)) / peer["distinct"]
    cost = {
        key: float(np.median([run[key] for run in runs])) for key in ("seconds", "cpu_seconds", "megabytes")
    }
    return {
        "variances": [run["variance"] for run in runs],
        "sigmas": [run["sigmas"] for run in runs],
        **cost,
        "peer_seconds": peer_seconds,
        "speedup": peer_seconds / cost["cpu_seconds"],
        "peer_slice": peer,
        "peer_sigmas": (peer["value"] - energy) / peer["stderr"],
    }


def lih(folder, case):
    """1,000,000 shots: cross-fitted, or fitted once and then judged exactly and on as many new shots."""
    hamiltonian = read_hamiltonian(folder, "LiH")
    (energy, state), rng = ground_state(hamiltonian), np.random.default_rng(2)
    data = sample(state, 1_000_000, rng)
    if case != "fitted once":
        warm_up(case)
        return cross_fitted(data, hamiltonian, energy, case)
    estimator, cost = measured(lambda: ls.TNICE.fit(data, hamiltonian))
    later = sample(state, 1_000_000, rng)
    return {
        "exact_variance": estimator.exact_moments(state)[1],
        "on_new_shots": estimator.values(later).var(),
        "local_duals_on_new_shots": ls.LocalDuals.fit(data, hamiltonian).values(later, hamiltonian).var(),
        "reconstruction_error": estimator.reconstruction_error,
        **cost,
    }


def limit(folder, case):
    """What sweeps reach on LiH from exact probabilities, judged on the state without truncation."""
    hamiltonian = read_hamiltonian(folder, "LiH")
    _, state = ground_state(hamiltonian)
    options = dict(zip(("bond_dimension", "state_bond", "sweeps"), map(int, case.split(",")), strict=True))
    estimator, cost = measured(lambda: ls.TNICE.from_state(state, hamiltonian, **options))
    return {"exact_variance": estimator.exact_moments(state)[1], **cost}


def ghz(_folder, case):
    """X^n - Y^n: from exact probabilities on 22 qubits, or from a number of shots on 6."""
    n = 6 if case.isdigit() else 22
    observable = SparsePauliOp(["X" * n, "Y" * n], [1, -1])
    copy = np.einsum("ab,bc->abc", np.eye(2), np.eye(2))
    chain = [copy.sum(0, keepdims=True), *[copy] * (n - 2), copy.sum(2, keepdims=True)]
    if n == 22:
        options = {"bond_dimension": 8, "penalty": 0.999 if case == "penalty" else None}
        estimator, cost = measured(lambda: ls.TNICE.from_state(chain, observable, **options))
        mean, variance = estimator.exact_moments(chain)
        return {"second_moment": variance + mean**2, "error": estimator.reconstruction_error, **cost}
    state, shots, rng = (np.eye(64)[0] + np.eye(64)[-1]) / 2**0.5, int(case), np.random.default_rng(3)
    warm_up("tn_ice")
    result = cross_fitted(sample(state, shots, rng), observable, 2, "tn_ice", bond_dimension=8)
    outcomes = np.indices([6] * n).reshape(n, -1).T
    rows = _ROTATIONS.reshape(6, 2).astype(complex)[outcomes].prod(axis=1)
    chances, every = (
        np.abs(rows.sum(axis=1)) ** 2 / 2 / 3**n,
        ls.Dataset.from_paulis(outcomes // 2, outcomes % 2),
    )
    fits = (
        ls.TNICE.fit(sample(state, shots, rng), observable, bond_dimension=8)
        for _ in range(50 if shots < 10**4 else 3)
    )
    exact = [float(chances @ (estimator.values(every) - 2) ** 2) for estimator in fits]
    return {
        **result,
        "exact_mean": np.mean(exact),
        "exact_median": np.median(exact),
        "exact_worst": max(exact),
    }


CASES = {
    "local": (local, ["LiH", "H2 (8)", "H2O"]),
    "lih": (lih, ["local_duals", "tn_ice", "fitted once"]),
    "limit": (limit, ["37,8,16", "60,6,12"]),
    "ghz": (ghz, ["exact", "penalty", "1000000", "1000"]),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("groups", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--case", help="run one case of the first group in this process")
    arguments = parser.parse_args()
    if arguments.case:
        warnings.simplefilter("ignore", ls.LabshadowWarning)
        print(json.dumps(CASES[arguments.groups[0]][0](arguments.folder, arguments.case)))
        return
    print(describe_machine())
    OUTPUT.mkdir(exist_ok=True)
    for group in arguments.groups:
        results = {}
        for case in CASES[group][1]:
            results[case] = in_fresh_process(__file__, arguments.folder, group, "--case", case)
            print(
                group,
                case,
                json.loads(json.dumps(results[case]), parse_float=lambda x: float(f"{float(x):.5g}")),
                flush=True,
            )
        (OUTPUT / f"optimised_duals_{group}.json").write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()

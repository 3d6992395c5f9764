"""Random dynamic circuits, their OpenQASM text, and their state computed without Qiskit or labshadow."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import expm

from support import PAULI

NUM_QUBITS = 3
REGISTERS = {"c": 2, "d": 1}
_X, _Y, _Z = (PAULI[letter] for letter in "XYZ")
#: name: (angles, qubits, matrix with the first qubit as the highest bit)
PRIMITIVES = {
    "h": (0, 1, lambda: (_X + _Z) / 2**0.5),
    "s": (0, 1, lambda: np.diag([1, 1j])),
    "x": (0, 1, lambda: _X),
    "ry": (1, 1, lambda angle: expm(-0.5j * angle * _Y)),
    "rz": (1, 1, lambda angle: expm(-0.5j * angle * _Z)),
    "cx": (0, 2, lambda: np.eye(4)[[0, 1, 3, 2]]),
}
#: Names that Qiskit, Aer or a transpiler know, with the signatures that they expect.
TREACHEROUS = {
    "r": (2, 1),
    "rzz": (1, 2),
    "ecr": (0, 2),
    "p": (1, 1),
    "sx": (0, 1),
    "v": (0, 1),
    "unitary": (0, 1),
    "swap": (0, 2),
    "qft": (0, 2),
    "mcx": (0, 2),
    "u": (3, 1),
}
ARGUMENTS = ("theta", "phi", "lam")  # not in alphabetical order


@dataclass
class Program:
    """A step is (name, angles, qubits, bit, condition). In a gate's body, an angle is (factor, argument)."""

    gates: dict = field(default_factory=dict)
    steps: list = field(default_factory=list)

    @classmethod
    def draw(cls, rng, dynamic):
        program, signatures = cls(), {name: each[:2] for name, each in PRIMITIVES.items()}
        for name in rng.choice(list(TREACHEROUS), 3, replace=False).tolist():
            count, width = TREACHEROUS[name]
            usable = [each for each in signatures if signatures[each][1] <= width]
            calls = [*rng.choice(usable, 3).tolist(), *("ry", "rz", "ry")[:count]]
            arguments = iter(
                [
                    *rng.integers(max(count, 1), size=9).tolist()[: sum(signatures[c][0] for c in calls[:3])],
                    *range(count),
                ]
            )
            program.gates[name] = [
                (
                    call,
                    [
                        (round(rng.uniform(0.5, 2), 2), next(arguments) if count else None)
                        for _ in range(signatures[call][0])
                    ],
                    rng.permutation(width)[: signatures[call][1]].tolist(),
                )
                for call in calls
            ]
            signatures[name] = count, width
        bits = [(register, index) for register, size in REGISTERS.items() for index in range(size)]
        names = [*signatures, *program.gates, *(["measure"] * 6 + ["reset"] * 2) * dynamic]
        program.steps = [
            ("ry", [round(rng.uniform(0.6, 2.4), 3)], [q], None, None) for q in range(NUM_QUBITS)
        ]
        for name in rng.choice(names, 12).tolist():
            count, width = signatures.get(name, (0, 1))
            register = str(rng.choice(list(REGISTERS)))
            conditioned = dynamic and name != "measure" and rng.random() < 0.4
            program.steps.append(
                (
                    name,
                    rng.uniform(-3, 3, count).round(3).tolist(),
                    rng.permutation(NUM_QUBITS)[:width].tolist(),
                    bits[rng.integers(len(bits))] if name == "measure" else None,
                    (register, int(rng.integers(2 ** REGISTERS[register]))) if conditioned else None,
                )
            )
        program.steps += [
            ("measure", [], [q], bits[q], None) for q in range(NUM_QUBITS) if rng.random() < 0.5
        ]
        return program

    def text(self, version):
        def call(name, angles, qubits):
            return f"{name}{'(' + ', '.join(angles) + ')' if angles else ''} {', '.join(qubits)};"

        lines = [
            'OPENQASM 2.0; include "qelib1.inc";' if version == 2 else 'OPENQASM 3.0; include "stdgates.inc";'
        ]
        for name, body in self.gates.items():
            count, width = TREACHEROUS[name]
            inner = (
                call(
                    each,
                    [f"{f}*{ARGUMENTS[a]}" if a is not None else str(f) for f, a in angles],
                    ["ab"[q] for q in on],
                )
                for each, angles, on in body
            )
            lines.append(f"gate {call(name, ARGUMENTS[:count], 'ab'[:width])[:-1]} {{ {' '.join(inner)} }}")
        lines.append(f"qreg q[{NUM_QUBITS}];" if version == 2 else f"qubit[{NUM_QUBITS}] q;")
        lines += [
            f"creg {n}[{size}];" if version == 2 else f"bit[{size}] {n};" for n, size in REGISTERS.items()
        ]
        for name, angles, qubits, bit, condition in self.steps:
            statement = call(name, [str(each) for each in angles], [f"q[{q}]" for q in qubits])
            if bit:
                place = f"{bit[0]}[{bit[1]}]"
                statement = f"{statement[:-1]} -> {place};" if version == 2 else f"{place} = {statement}"
            lines.append((f"if ({condition[0]} == {condition[1]}) " if condition else "") + statement)
        return "\n".join(lines)

    def matrix(self, name, angles, qubits):
        """On the whole register, with qubit 0 as the lowest bit."""
        if name not in self.gates:
            return embedded(PRIMITIVES[name][2](*angles), qubits)
        total = np.eye(2**NUM_QUBITS)
        for each, inner, on in self.gates[name]:
            values = [factor * (1 if argument is None else angles[argument]) for factor, argument in inner]
            total = self.matrix(each, values, [qubits[q] for q in on]) @ total
        return total

    def is_final(self, index):
        """Whether a measurement is followed by no reader of its bit, and by only such measurements of its qubit."""
        _, _, (qubit,), bit, _ = self.steps[index]
        return not any(
            (condition and condition[0] == bit[0])
            or (qubit in on and not (name == "measure" and self.is_final(later)))
            for later, (name, _, on, _, condition) in enumerate(self.steps)
            if later > index
        )

    def state(self):
        """The density matrix, summed over one unnormalised matrix per value of the classical registers."""
        branches = {(0, 0): np.diag(np.eye(2**NUM_QUBITS)[0]).astype(complex)}
        for index, (name, angles, qubits, bit, condition) in enumerate(self.steps):
            if name == "measure" and self.is_final(index):
                continue
            after = {}
            for values, rho in branches.items():
                named = dict(zip(REGISTERS, values, strict=True))
                if condition and named[condition[0]] != condition[1]:
                    outcomes = [(named, np.eye(len(rho)))]
                elif name == "measure":
                    cleared = named[bit[0]] & ~(1 << bit[1])
                    outcomes = [
                        (named | {bit[0]: cleared | b << bit[1]}, embedded(np.diag([1 - b, b]), qubits))
                        for b in (0, 1)
                    ]
                elif name == "reset":
                    outcomes = [(named, embedded(np.array([[1 - b, b], [0, 0]]), qubits)) for b in (0, 1)]
                else:
                    outcomes = [(named, self.matrix(name, angles, qubits))]
                for registers, kraus in outcomes:
                    key = tuple(registers.values())
                    after[key] = after.get(key, 0) + kraus @ rho @ kraus.conj().T
            branches = after
        return sum(branches.values())


def embedded(matrix, qubits, num_qubits=NUM_QUBITS):
    """A matrix whose highest bit is `qubits[0]`, on a register whose lowest bit is qubit 0."""
    size, mask = 2**num_qubits, sum(1 << qubit for qubit in qubits)
    local = sum((np.arange(size) >> qubit & 1) << place for place, qubit in enumerate(reversed(qubits)))
    rest = np.arange(size) & ~mask
    return matrix[np.ix_(local, local)] * (rest[:, None] == rest)

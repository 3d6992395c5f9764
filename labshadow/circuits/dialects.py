"""Gates that other tools use in OpenQASM without defining them. Phases are exact, so that `ctrl @` is right."""

import re
from collections.abc import Iterable

_ZZ = "cx a, b; rz(w) b; cx a, b;"
_XX = f"h a; h b; {_ZZ} h a; h b;"
_YY = f"sx a; sx b; {_ZZ} inv @ sx a; inv @ sx b;"
_ECR = "gate ecr a, b { s a; sx b; cx a, b; x a; gphase(-pi/4); }"
_ISWAP = "gate iswap a, b { s a; s b; cz a, b; swap a, b; }"

#: Qiskit's names, which Cirq and pytket share.
QISKIT = (
    "gate u(w, f, l) a { U(w, f, l) a; }",
    "gate sxdg a { inv @ sx a; }",
    "gate cu1(l) a, b { cp(l) a, b; }",
    "gate cu3(w, f, l) a, b { cu(w, f, l, 0) a, b; }",
    "gate csx a, b { ctrl @ sx a, b; }",
    "gate cs a, b { cp(pi/2) a, b; }",
    "gate csdg a, b { cp(-pi/2) a, b; }",
    f"gate rxx(w) a, b {{ {_XX} }}",
    f"gate ryy(w) a, b {{ {_YY} }}",
    f"gate rzz(w) a, b {{ {_ZZ} }}",
    "gate c3x a, b, c, d { ctrl(3) @ x a, b, c, d; }",
    "gate c4x a, b, c, d, e { ctrl(4) @ x a, b, c, d, e; }",
    _ECR,
    _ISWAP,
)

#: The native gates of Quantinuum's hqslib1.inc.
QUANTINUUM = (
    "gate Rz(l) a { rz(l) a; }",
    "gate U1q(w, f) a { rz(-f) a; rx(w) a; rz(f) a; }",
    "gate ZZ a, b { cx a, b; rz(pi/2) b; cx a, b; }",
    f"gate RZZ(w) a, b {{ {_ZZ} }}",
    "gate Rxxyyzz(w, f, l) a, b { rxx(w) a, b; ryy(f) a, b; rzz(l) a, b; }",
)

#: Amazon Braket's names.
BRAKET = (
    "gate i a { }",
    "gate si a { sdg a; }",
    "gate ti a { tdg a; }",
    "gate v a { sx a; }",
    "gate vi a { inv @ sx a; }",
    "gate phaseshift(w) a { p(w) a; }",
    "gate cnot a, b { cx a, b; }",
    "gate ccnot a, b, c { ccx a, b, c; }",
    "gate cv a, b { ctrl @ sx a, b; }",
    "gate cphaseshift(w) a, b { cp(w) a, b; }",
    "gate cphaseshift00(w) a, b { x a; x b; cp(w) a, b; x a; x b; }",
    "gate cphaseshift01(w) a, b { x a; cp(w) a, b; x a; }",
    "gate cphaseshift10(w) a, b { x b; cp(w) a, b; x b; }",
    "gate pswap(w) a, b { cx a, b; p(w) b; cx a, b; swap a, b; }",
    f"gate xx(w) a, b {{ {_XX} }}",
    f"gate yy(w) a, b {{ {_YY} }}",
    f"gate zz(w) a, b {{ {_ZZ} }}",
    "gate xy(w) a, b { xx(-w/2) a, b; yy(-w/2) a, b; }",
    "gate prx(w, f) a { rz(-f) a; rx(w) a; rz(f) a; }",
    "gate gpi(f) a { rz(-f) a; x a; rz(f) a; }",
    "gate gpi2(f) a { rz(-f) a; rx(pi/2) a; rz(f) a; }",
    "gate ms(f, l, w) a, b { rz(-f) a; rz(-l) b; xx(w) a, b; rz(f) a; rz(l) b; }",
    _ECR,
    _ISWAP,
)


def definitions(names: Iterable[str], libraries: set[str]) -> str:
    """OpenQASM 3 that defines those of these gates that a file with such includes may take for granted.

    Only Braket includes nothing. Elsewhere a name such as `ms` has other units, and is not guessed at.
    """
    quantinuum = QUANTINUUM if any(name.startswith("hqslib") for name in libraries) else ()
    known = {re.split(r"\W", each)[1]: each for each in ((*QISKIT, *quantinuum) if libraries else BRAKET)}
    wanted, chosen = set(names), list[str]()
    for name, definition in reversed(known.items()):  # a definition uses only earlier ones
        if name in wanted:
            chosen.append(definition)
            wanted.update(re.findall(r"\w+", definition))
    return " ".join(reversed(chosen))

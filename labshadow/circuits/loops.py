"""While loops that give up, since a simulator cannot be interrupted inside an endless one."""

from functools import reduce
from typing import Any

from labshadow import limits
from labshadow.circuits.wires import nested


def has_while_loop(circuit: Any) -> bool:
    """Whether the circuit has a while loop, at any depth."""
    return bool(circuit.has_control_flow_op()) and any(op.name == "while_loop" for op in nested(circuit))


def with_counted_loops(circuit: Any) -> Any:
    """With a last register that counts the rounds of all while loops. They stop once it is past the limit."""
    from qiskit import ClassicalRegister

    if not has_while_loop(circuit):
        return circuit
    return _counted(circuit, ClassicalRegister(limits.MAX_LOOP_ROUNDS.bit_length() + 1, "labshadow_rounds"))


def _counted(circuit: Any, counter: Any, *, is_body: bool = False) -> Any:
    from qiskit.circuit import WhileLoopOp
    from qiskit.circuit.classical import expr

    longer = circuit.copy_empty_like()
    longer.add_register(counter)
    for place in reversed(range(len(counter) * is_body)):  # Aer has logic on bits, but no addition
        carry = reduce(expr.logic_and, counter[:place], expr.lift(True))
        longer.store(counter[place], expr.bit_xor(counter[place], carry))
    for op in circuit.data:
        if not op.is_control_flow():
            longer.append(op, copy=False)
            continue
        is_loop, operation = op.name == "while_loop", op.operation
        blocks = [_counted(block, counter, is_body=is_loop) for block in operation.blocks]
        if is_loop:
            condition = operation.condition
            if isinstance(condition, tuple):
                is_bit = not hasattr(condition[0], "size")
                condition = expr.equal(condition[0], bool(condition[1]) if is_bit else condition[1])
            operation = WhileLoopOp(expr.logic_and(condition, expr.logic_not(counter[-1])), blocks[0])
        longer.append(operation.replace_blocks(blocks), op.qubits, [*op.clbits, *counter])
    return longer

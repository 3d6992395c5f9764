"""The devices behind the stand-in for IBM Quantum: their descriptions, and the simulation of a job."""

import json
from functools import cache
from pathlib import Path

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import Executor
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeGuadalupeV2, FakeManilaV2
from qiskit_ibm_runtime.quantum_program.converters import quantum_program_from_2_0

DEVICE, LARGE, TINY = "ibm_standin", "ibm_standin_large", "ibm_standin_tiny"
SNAPSHOTS = {DEVICE: FakeGuadalupeV2, LARGE: FakeFez, TINY: FakeManilaV2}
_QUBITS = np.arange(156)
#: (p(1|0), p(0|1)) of each physical qubit: different among any 16 in a row, from 1% to 15%.
RATES = np.column_stack([0.01 + 0.004 * (_QUBITS * 5 % 16), 0.15 - 0.007 * (_QUBITS * 3 % 16)])


@cache
def snapshot(device):
    return SNAPSHOTS[device]()


@cache
def _description(device, part):
    fake = snapshot(device)
    return Path(
        fake.dirname, fake.conf_filename if part == "configuration" else fake.props_filename
    ).read_text()


def describe_device(device, part, dead_couplers):
    """The snapshot, where `dead_couplers` maps pairs of qubits to "benchmark" or "switched off"."""
    content = json.loads(_description(device, part)) | {"backend_name": device}
    if device == LARGE:  # the snapshot predates the device's fractional gates
        _add_fractional_gates(content, part)
    for gate in content["gates"] if part == "properties" else ():
        if how := dead_couplers.get(tuple(sorted(gate["qubits"]))):
            error = next(each for each in gate["parameters"] if each["name"] == "gate_error")
            gate["parameters"].append(error | {"name": "operational", "value": int(how == "benchmark")})
            error["value"] = 1
    return content


def _add_fractional_gates(content, part):
    key = "name" if part == "configuration" else "gate"
    if any(gate[key] == "rzz" for gate in content["gates"]):
        return
    for model, name in (("cz", "rzz"), ("sx", "rx")):
        extra = {key: name} | ({"parameters": ["theta"]} if part == "configuration" else {})
        content["gates"] += [gate | extra for gate in content["gates"] if gate[key] == model]
        for names in ("basis_gates", "supported_instructions") if part == "configuration" else ():
            content[names].append(name)


def program_of(params):
    return quantum_program_from_2_0(models.ParamsModel.model_validate(params))[0]


def executions(program):
    return program.shots * sum(item.size() for item in program.items)


def simulate(job, rates, *, blank=False, missing_shots=0):
    """The job's result as the service sends it. A `blank` one is all zeros, which is quick."""
    program, noise = job["_program"], NoiseModel()
    for qubit, (up, down) in enumerate(() if blank else rates[: program.items[0].circuit.num_qubits]):
        noise.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    simulator = None if blank else AerSimulator(noise_model=noise, max_parallel_threads=1)
    if blank:
        outputs = [
            {
                each.name: np.zeros((*item.shape, program.shots, each.size), bool)
                for each in item.circuit.cregs
            }
            for item in program.items
        ]
    elif any(hasattr(item, "samplex") for item in program.items):
        for item in program.items:
            item.samplex.finalize()
        role, program._semantic_role = program._semantic_role, None
        outputs = [
            dict(item)
            for item in Executor(simulator, {"simulator": {"seed_simulator": 1 + job["_number"]}})
            .run(program)
            .result()
        ]
        program._semantic_role = role
    else:
        seeds = np.random.default_rng(job["_number"]).integers(2**60, size=len(program.items))
        outputs = [
            run_item(simulator, item, program.shots, int(seed), snapshot(job["backend"]).target)
            for item, seed in zip(program.items, seeds, strict=True)
        ]
    items = [
        models.QuantumProgramResultItemModel(
            results={
                name: CompressedTensorModel.from_numpy(array[..., missing_shots:, :])
                for name, array in output.items()
            },
            metadata=models.ItemMetadataModel(),
        )
        for output in outputs
    ]
    sent = job["_params"]["quantum_program"]
    echoed = {key: sent[key] for key in ("passthrough_data", "semantic_role")}
    return models.QuantumProgramResultModel(
        data=items, metadata=models.MetadataModel(chunk_timing=[]), **echoed
    ).model_dump_json()


def run_item(simulator, item, shots, seed, target):
    circuit, values = item.circuit, item.circuit_arguments
    for op in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in op.qubits)
        assert op.name in ("barrier", "rx", "rzz") or target.instruction_supported(op.name, qubits), (
            f"{op.name} on {qubits}"
        )
    binds = [dict(zip(circuit.parameters, values.T.tolist(), strict=True))] if circuit.parameters else None
    results = (
        simulator.run(circuit, parameter_binds=binds, shots=shots, memory=True, seed_simulator=seed)
        .result()
        .results
    )
    words = np.array([[int(word, 16) for word in each.data.memory] for each in results]).reshape(
        *item.shape, shots
    )
    places = {register.name: [circuit.find_bit(bit).index for bit in register] for register in circuit.cregs}
    return {name: (words[..., None] >> np.array(bits) & 1).astype(bool) for name, bits in places.items()}

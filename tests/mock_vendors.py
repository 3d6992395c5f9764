"""Qiskit backends with the habits of real providers. They simulate with dense matrices."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from qiskit.providers import BackendV2, JobStatus, JobV1, Options
from qiskit.quantum_info import Statevector
from qiskit.result import Result
from qiskit.transpiler import CouplingMap, Target

KEY = "dummy-key-0123456789"
#: (P(1|0), P(0|1)) of each qubit of a noisy device.
RATES = np.array([[0.02, 0.12], [0.15, 0.05], [0.04, 0.2], [0.1, 0.1], [0.22, 0.01]])


class Killed(BaseException):
    """The process dies here: no handler of the product may catch it."""


@dataclass
class Service:
    """What outlives a process. `faults` maps (step, how many times it was taken before) to an exception."""

    jobs: dict = field(default_factory=dict)
    faults: dict = field(default_factory=dict)
    steps: list = field(default_factory=list)
    state: JobStatus = JobStatus.DONE

    def step(self, name):
        fault = self.faults.get((name, self.steps.count(name)))
        self.steps.append(name)
        if fault is not None:
            raise fault

    def bought(self):
        """The first circuit's name of every job, which tells the chunk."""
        return [job["results"][0]["header"]["name"] for job in self.jobs.values()]


class Job(JobV1):
    def submit(self):
        raise NotImplementedError

    def _record(self, step):
        self.backend().service.step(step)
        return self.backend().service.jobs[self.job_id()]

    def status(self):
        return self._record("status")["state"]

    def cancel(self):
        self._record("cancel")["state"] = JobStatus.CANCELLED

    def result(self):
        results = self.backend().tamper(list(self._record("result")["results"]))
        return Result.from_dict(
            {
                "backend_name": "",
                "backend_version": "",
                "job_id": self.job_id(),
                "success": True,
                "results": results,
            }
        )


class Device(BackendV2):
    """A line of qubits whose provider retrieves no jobs."""

    def __init__(self, service=None, name="acme", *, keys="spaced", memory=False, noisy=False, circuits=None):
        super().__init__(name=name)
        self.service, self.token = service or Service(), KEY
        self.keys, self.memory, self.noisy, self.circuits = keys, memory, noisy, circuits
        self._target = Target.from_configuration(
            ["rz", "sx", "x", "cz", "measure"], 5, CouplingMap.from_line(5)
        )

    target = property(lambda self: self._target)
    max_circuits = property(lambda self: self.circuits)

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    def tamper(self, results):
        return results

    def draws(self, options):
        return np.random.default_rng([len(self.service.jobs), self.service.steps.count("circuit")])

    def run(self, circuits, shots, **options):
        self.service.step("before run")
        assert len(circuits) <= (self.circuits or len(circuits))
        results = [self._experiment(circuit, shots, self.draws(options)) for circuit in circuits]
        job_id = f"job-{len(self.service.jobs)}"
        self.service.jobs[job_id] = {"results": results, "state": self.service.state}
        self.service.step("after run")
        return Job(self, job_id)

    def _experiment(self, circuit, shots, rng):
        self.service.step("circuit")
        state, read = Statevector.from_int(0, 2**circuit.num_qubits), {}
        for op in circuit.data:
            qubits = [circuit.find_bit(qubit).index for qubit in op.qubits]
            if op.name == "measure":  # a measurement in the middle must have a certain outcome
                read[circuit.find_bit(op.clbits[0]).index] = qubits[0], state.probabilities(qubits)[1]
            elif op.name != "barrier":
                assert self.target.instruction_supported(op.name, tuple(qubits))
                state = state.evolve(op.operation.to_matrix(), qubits)
        bits = rng.choice(state.dim, shots, p=state.probabilities())[:, None] >> np.arange(5) & 1
        bits ^= rng.random(bits.shape) < RATES[np.arange(5), bits] * self.noisy
        early = circuit.num_clbits - circuit.cregs[-1].size
        values = sum((round(p) if c < early else bits[:, qubit]) << c for c, (qubit, p) in read.items())
        words = [self._key(int(value), circuit) for value in values]
        data = {"counts": {word: words.count(word) for word in set(words)}}
        if self.memory:
            data["memory"] = words
        return {"shots": shots, "success": True, "data": data, "header": {"name": circuit.name}}

    def _key(self, value, circuit):
        text = f"{value:0{circuit.num_clbits}b}"
        edges = np.cumsum([0, *(register.size for register in reversed(circuit.cregs))])
        spaced = " ".join(text[start:end] for start, end in pairwise(edges))
        return {"hex": hex(value), "int": value, "binary": text, "spaced": spaced}[self.keys]


class Cloud(Device):
    """A device whose jobs can be had again by their ids."""

    def retrieve_job(self, job_id):
        self.service.step("retrieve")
        self.service.jobs[job_id]
        return Job(self, job_id)


#: What the factories below share, as the processes of a user share a vendor.
SHARED = Service()


def make_cloud():
    return Cloud(SHARED, "fake_manila", circuits=10)

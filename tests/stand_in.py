"""IBM Quantum's HTTP service on the loopback address, for the unmodified client. It simulates what it is sent."""

import base64
import json
import re
import threading
import time
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, urlparse

import numpy as np
from ibm_quantum_schemas.common import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import models
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from qiskit_ibm_runtime import Executor, QiskitRuntimeService
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from qiskit_ibm_runtime.quantum_program.converters import quantum_program_from_2_0

DEVICE = "ibm_standin"
TOKEN = "made-up-key-0123456789abcdefghijklmnopqrstuv"
CRN = "crn:v1:bluemix:public:quantum-computing:us-east:a/0123:4567::"
FAKE = FakeGuadalupeV2()
#: (p(1|0), p(0|1)) of each physical qubit: all different, from 1% to 15%.
RATES = np.column_stack([0.01 + 0.004 * (np.arange(16) * 5 % 16), 0.15 - 0.007 * (np.arange(16) * 3 % 16)])


def environment(url):
    return {
        "IAM_URL": url,
        "GLOBAL_SEARCH_URL": url,
        "GLOBAL_CATALOG_URL": f"{url}/catalog",
        "NO_PROXY": "*",
        "no_proxy": "*",
    }


def log_in(url, token=TOKEN):
    return QiskitRuntimeService(
        channel="ibm_quantum_platform", token=token, instance=CRN, url_resolver=lambda *_, **__: f"{url}/api"
    )


class StandIn(ThreadingHTTPServer):
    """`faults` lists (method, path pattern, action); each is used once, by the first request that matches.

    An action is an HTTP status, "drop", "hang", "empty", "cut", or "accept, then" one of those.
    `fates` holds (status, reason, code) for the next jobs, and `hold` keeps jobs in the queue.
    """

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.lock = threading.Lock()
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        self.jobs, self.sessions, self.faults, self.fates = {}, {}, [], []
        self.hold, self.drift, self.on_request = False, 0.0, None

    def handle_error(self, request, address):
        """Clients that the tests kill leave broken pipes."""

    def billed(self):
        return [job for job in self.jobs.values() if job["state"]["status"] != "Cancelled"]

    def route(self, method, path, query, body):
        if path == "/identity/token":
            if parse_qs(body.decode()).get("apikey") != [TOKEN]:
                return 400, {"errorMessage": "Provided API key could not be found."}
            claims = {"iat": int(time.time()), "exp": int(time.time()) + 3600}
            parts = [
                base64.urlsafe_b64encode(json.dumps(each).encode()).decode().rstrip("=")
                for each in ({"alg": "none"}, claims)
            ]
            return 200, {"access_token": ".".join([*parts, "c2ln"]), "expires_in": 3600}
        if path == "/v3/resources/search":
            return 200, {
                "items": [
                    {
                        "crn": CRN,
                        "name": "lab",
                        "tags": [],
                        "service_plan_unique_id": "plan",
                        "doc": {"extensions": {"a": 1}},
                    }
                ]
            }
        if path.startswith("/catalog"):
            return 200, {
                "overview_ui": {"en": {"display_name": "premium"}},
                "metadata": {"pricing": {"type": "paid"}},
            }
        kind, name, part = [*path.removeprefix("/api/").split("/"), None, None][:3]
        if kind == "backends":
            return 200, self.describe_device(part)
        if kind == "instances":
            return 200, {"usage_limit_reached": False}
        if kind == "sessions":
            name = name or f"session-{len(self.sessions)}"
            self.sessions.setdefault(name, {"id": name, "state": "open"}).update(json.loads(body or "{}"))
            return 200, self.sessions[name]
        if name is None and method == "POST":
            return 200, self.accept(json.loads(body))
        if name is None:
            found = [
                self.describe(job)
                for job in self.jobs.values()
                if set(query.get("tags", [])) <= set(job["tags"])
            ]
            return 200, {"jobs": found if query.get("sort") == ["ASC"] else found[::-1], "count": len(found)}
        return self.serve_job(self.jobs[name], part) if name in self.jobs else (404, {"errors": []})

    def describe_device(self, part):
        if part is None:
            return {"devices": [{"name": DEVICE, "qubits": 16, "status": {"name": "online"}}]}
        if part == "status":
            return {"state": True, "status": "active", "length_queue": 0, "backend_version": "1"}
        file = FAKE.conf_filename if part == "configuration" else FAKE.props_filename
        return json.loads(Path(FAKE.dirname, file).read_text()) | {"backend_name": DEVICE}

    def accept(self, request):
        program, _ = quantum_program_from_2_0(models.ParamsModel.model_validate(request["params"]))
        status, reason, code = self.fates.pop(0) if self.fates else ("Queued", None, None)
        name = f"job-{len(self.jobs)}"
        self.jobs[name] = {
            "id": name,
            "backend": DEVICE,
            "program": {"id": request["program_id"]},
            "tags": request.get("tags", []),
            "session_id": request.get("session_id"),
            "created": datetime.now(UTC).isoformat(),
            "state": {"status": status, "reason": reason, "reason_code": code},
            "_program": program,
            "_params": request["params"],
            "_number": len(self.jobs),
        }
        return {"id": name, "backend": DEVICE}

    @staticmethod
    def describe(job):
        return {key: value for key, value in job.items() if not key.startswith("_")}

    def serve_job(self, job, part):
        state = job["state"]
        if part == "cancel":
            if state["status"] != "Queued":
                return 409, {"errors": []}
            state["status"] = "Cancelled"
            return 200, {}
        if part == "metrics":
            return 200, {"timestamps": {"running": job["created"]}, "usage": {}}
        if part == "results":
            return 200, job.get("_result", "")
        job["_looks"] = job.get("_looks", 0) + 1  # a job stays in the queue for a moment, as a real one does
        if state["status"] == "Queued" and not self.hold and job["_looks"] > 1:
            job["_result"] = simulate(job, RATES + self.drift * job["_number"])
            state["status"] = "Completed"
        return 200, self.describe(job)


def simulate(job, rates):
    program, noise = job["_program"], NoiseModel()
    for qubit, (up, down) in enumerate(rates):
        noise.add_readout_error([[1 - up, up], [down, 1 - down]], [qubit])
    simulator = AerSimulator(noise_model=noise, max_parallel_threads=1)
    if any(hasattr(item, "samplex") for item in program.items):
        for item in program.items:
            item.samplex.finalize()
        role, program._semantic_role = program._semantic_role, None
        outputs = [dict(item) for item in Executor(simulator).run(program).result()]
        program._semantic_role = role
    else:
        seeds = np.random.default_rng(job["_number"]).integers(2**60, size=len(program.items))
        outputs = [
            run_item(simulator, item, program.shots, int(seed))
            for item, seed in zip(program.items, seeds, strict=True)
        ]
    items = [
        models.QuantumProgramResultItemModel(
            results={name: CompressedTensorModel.from_numpy(array) for name, array in output.items()},
            metadata=models.ItemMetadataModel(),
        )
        for output in outputs
    ]
    sent = job["_params"]["quantum_program"]
    echoed = {key: sent[key] for key in ("passthrough_data", "semantic_role")}
    return models.QuantumProgramResultModel(
        data=items, metadata=models.MetadataModel(chunk_timing=[]), **echoed
    ).model_dump_json()


def run_item(simulator, item, shots, seed):
    circuit, values = item.circuit, item.circuit_arguments
    for op in circuit.data:
        qubits = tuple(circuit.find_bit(qubit).index for qubit in op.qubits)
        assert op.name == "barrier" or FAKE.target.instruction_supported(op.name, qubits), (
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


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def serve(self):
        server, url = self.server, urlparse(self.path)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with server.lock:
            fault = next(
                (f for f in server.faults if f[0] == self.command and re.search(f[1], url.path)), None
            )
            action = fault and server.faults.pop(server.faults.index(fault))[2]
            status, answer = 200, ""
            if action in (None, "cut") or str(action).startswith("accept"):
                try:
                    status, answer = server.route(self.command, url.path, parse_qs(url.query), body)
                except Exception as error:
                    status, answer = 400, {"errors": [{"message": f"stand-in: {error!r}", "code": 0}]}
        action = str(action).removeprefix("accept, then ")
        if server.on_request:
            server.on_request(self.command, url.path)
        if action == "hang":
            time.sleep(3)
        if action in ("drop", "hang"):
            return
        if action.isdigit():
            status, answer = int(action), {"errors": [{"message": f"refused for {TOKEN}", "code": 0}]}
        content = (answer if isinstance(answer, str) else json.dumps(answer)).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if action == "cut" else content)

    do_GET = do_POST = do_PATCH = do_PUT = do_DELETE = serve

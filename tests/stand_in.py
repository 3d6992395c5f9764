"""IBM Quantum's HTTP service on the loopback address, for the unmodified client, and as harsh as the real one."""

import base64
import json
import re
import threading
import time
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlparse

from qiskit_ibm_runtime import QiskitRuntimeService

from stand_in_device import (
    DEVICE,
    LARGE,
    RATES,
    SNAPSHOTS,
    TINY,
    describe_device,
    executions,
    program_of,
    simulate,
)

__all__ = ["CRN", "DEVICE", "LARGE", "OPEN_CRN", "RATES", "TINY", "TOKEN", "StandIn", "environment", "log_in"]

TOKEN = "made-up-key-0123456789abcdefghijklmnopqrstuv"
CRN = "crn:v1:bluemix:public:quantum-computing:us-east:a/0123:4567::"
OPEN_CRN = "crn:v1:bluemix:public:quantum-computing:us-east:a/0123:89ab::"
#: The name and the plan of each instance.
INSTANCES = {CRN: ("lab", "premium"), OPEN_CRN: ("student", "open")}
BATCH_LIFETIME = {CRN: 8 * 3600, OPEN_CRN: 600}
LIVE = ("Queued", "Running")
PAGE = 2


def environment(url):
    return {
        "IAM_URL": url,
        "GLOBAL_SEARCH_URL": url,
        "GLOBAL_CATALOG_URL": f"{url}/catalog",
        "NO_PROXY": "*",
        "no_proxy": "*",
        "USAGE_DATA_OPT_OUT": "True",  # else the client inspects its stack on every request
    }


def log_in(url, token=TOKEN, instance=CRN):
    return QiskitRuntimeService(
        channel="ibm_quantum_platform",
        token=token,
        instance=instance,
        url_resolver=lambda *_, **__: f"{url}/api",
    )


def refusal(status, message, code=0):
    return status, {"errors": [{"message": message, "code": code}]}


class StandIn(ThreadingHTTPServer):
    """A job is queued, then runs, then ends, a step each time that it is looked at, unless `hold` is set.

    `faults` lists (method, path pattern, action); each is used once, by the first request that matches. Those in
    `lasting` stay. An action is an HTTP status, "drop", "hang", "empty", "cut", or "accept, then" one of those.
    A submission may also be accepted "twice", "slowly", or "late": only at `accept_late`, after a dropped call.

    `fates` holds (status, reason, code) for the next jobs. A job takes `slowness` times its usual seconds, and is
    billed for them, up to its limit, also when it fails or is cancelled while running.
    """

    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.lock = threading.RLock()
        self.reset()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def reset(self):
        self.jobs, self.sessions, self.faults, self.lasting, self.fates, self.late = {}, {}, [], [], [], []
        self.hold, self.drift, self.slowness, self.blank = False, 0.0, 1.0, False
        self.on_request = self.on_accept = None
        self.allowance, self.dead_couplers = {CRN: None, OPEN_CRN: 600}, {}
        self.payload_limit, self.slow_seconds, self.sleep = 50_000_000, 1.0, threading.Event().wait

    def handle_error(self, request, address):
        """Clients that the tests kill leave broken pipes."""

    def billed(self):
        """The jobs that cost something, or still can."""
        return [job for job in self.jobs.values() if job["_seconds"] or job["state"]["status"] in LIVE]

    def spent(self, instance=None):
        return sum(job["_seconds"] for job in self.jobs.values() if instance in (None, job["_instance"]))

    def route(self, method, path, query, body, instance):
        if not path.startswith("/api/"):
            return self.serve_account(path, body)
        kind, name, part = [*path.removeprefix("/api/").split("/"), None, None][:3]
        if kind == "backends" and name is None:
            return 200, {"devices": [{"name": each, "status": {"name": "online"}} for each in SNAPSHOTS]}
        if kind == "backends" and part == "status":
            return 200, {"state": True, "status": "active", "length_queue": 0, "backend_version": "1"}
        if kind == "backends":
            return 200, describe_device(name, part, self.dead_couplers)
        if kind == "instances":
            limit = (
                {} if self.allowance[instance] is None else {"usage_limit_seconds": self.allowance[instance]}
            )
            used = {
                "usage_consumed_seconds": self.spent(instance),
                "usage_limit_reached": self.exhausted(instance),
            }
            return 200, limit | used
        if kind == "sessions":
            return self.serve_session(name, json.loads(body or "{}"), instance)
        if name is None and method == "POST":
            return self.submit(body, instance)
        own = {key: job for key, job in self.jobs.items() if job["_instance"] == instance}
        if name is not None:
            return self.serve_job(own[name], part) if name in own else refusal(404, "No such job.")
        found = [self.describe(job) for job in own.values() if set(query.get("tags", [])) <= set(job["tags"])]
        page = (found if query.get("sort") == ["ASC"] else found[::-1])[int(query.get("offset", [0])[0]) :]
        return 200, {"jobs": page[:PAGE], "count": len(found)}

    @staticmethod
    def serve_account(path, body):
        if path == "/identity/token":
            if (key := parse_qs(body.decode()).get("apikey")) != [TOKEN]:
                return 400, {"errorMessage": f"Provided API key {key} could not be found."}
            claims = {"iat": int(time.time()), "exp": int(time.time()) + 3600}
            parts = [
                base64.urlsafe_b64encode(json.dumps(each).encode()).decode().rstrip("=")
                for each in ({"alg": "none"}, claims)
            ]
            return 200, {"access_token": ".".join([*parts, "c2ln"]), "expires_in": 3600}
        if path == "/v3/resources/search":
            common = {"tags": [], "doc": {"extensions": {"a": 1}}}
            items = [
                {"crn": crn, "name": name, "service_plan_unique_id": plan, **common}
                for crn, (name, plan) in INSTANCES.items()
            ]
            return 200, {"items": items}
        plan = path.rpartition("/")[2]
        pricing = {"type": "free" if plan == "open" else "paid"}
        return 200, {"overview_ui": {"en": {"display_name": plan.title()}}, "metadata": {"pricing": pricing}}

    def exhausted(self, instance):
        return self.allowance[instance] is not None and self.spent(instance) >= self.allowance[instance]

    def serve_session(self, name, fields, instance):
        if fields.get("mode") == "dedicated" and instance == OPEN_CRN:
            return refusal(400, "You are not authorized to run a session when using the open plan.", 1352)
        name = name or f"session-{len(self.sessions)}"
        self.sessions.setdefault(name, {"id": name, "state": "open"}).update(fields)
        return 200, self.sessions[name]

    def submit(self, body, instance, *, twin=False):
        request = json.loads(body)
        if len(body) > self.payload_limit:
            return refusal(413, "The payload is too large.")
        if self.exhausted(instance):
            return refusal(409, "The instance has met its usage limit.")
        if self.sessions.get(request.get("session_id"), {}).get("state") == "closed":
            return refusal(400, "Session has been closed.", 1217)
        name = f"job-{len(self.jobs)}"
        job = {
            "id": name,
            "backend": request["backend"],
            "program": {"id": request["program_id"]},
            "tags": request.get("tags", []),
            "session_id": request.get("session_id"),
            "cost": request.get("cost"),
            "created": datetime.now(UTC).isoformat(),
            "state": {"status": "Queued"},
            "_fate": self.fates.pop(0) if self.fates else ("Completed", None, None),
            "_program": program_of(request["params"]),
            "_params": request["params"],
            "_number": len(self.jobs),
            "_instance": instance,
            "_body": body,
            "_bytes": len(body),
            "_seconds": 0.0,
            "_twin": twin,
        }
        if self.on_accept:
            self.on_accept(job)
        self.jobs[name] = job
        return 200, {"id": name, "backend": request["backend"]}

    def accept_late(self):
        with self.lock:
            while self.late:
                self.submit(*self.late.pop(0))

    @staticmethod
    def describe(job):
        return {key: value for key, value in job.items() if not key.startswith("_")}

    def duration(self, job):
        return self.slowness * (2 + 255e-6 * executions(job["_program"]))

    def end(self, job, status, seconds, reason=None, code=None):
        job["state"] = {"status": status, "reason": reason, "reason_code": code}
        job["_seconds"] = min(seconds, job["cost"] or seconds)

    def step(self, job):
        """From the queue to running, and from there to the job's end."""
        batch = [
            each
            for each in self.jobs.values()
            if job["session_id"] and each["session_id"] == job["session_id"]
        ]
        if job["state"]["status"] == "Queued":
            job["state"]["status"] = "Running"
            if sum(each["_seconds"] for each in batch) > BATCH_LIFETIME[job["_instance"]]:
                self.expire(job["session_id"])
                self.end(job, "Failed", 0, "The batch has expired.", 1217)
        elif job["state"]["status"] == "Running":
            (status, reason, code), seconds = job["_fate"], self.duration(job)
            if seconds > (job["cost"] or seconds):
                self.end(job, "Cancelled", seconds, "RAN TOO LONG", 1305)
            elif status == "Failed":
                self.end(job, status, seconds / 4, reason, code)
            else:
                rates = RATES + self.drift * job["_number"]
                job["_result"] = simulate(job, rates, blank=self.blank, missing_shots=int(status == "Short"))
                job["_usable"] = status != "Empty"
                job["_result"] *= status != "Empty"
                self.end(job, "Completed", seconds)

    def finish(self, *names):
        """Take these jobs, by default all, to their ends."""
        with self.lock:
            for name in names or list(self.jobs):
                self.step(self.jobs[name])
                self.step(self.jobs[name])

    def expire(self, session):
        self.sessions[session]["state"] = "closed"
        for job in self.jobs.values():
            if job["session_id"] == session and job["state"]["status"] == "Queued":
                self.end(job, "Failed", 0, "The batch has expired.", 1217)

    def serve_job(self, job, part):
        status = job["state"]["status"]
        if part == "cancel":
            if status not in LIVE:
                return refusal(409, "The job has ended.")
            self.end(job, "Cancelled", self.duration(job) / 2 * (status == "Running"))
            return 200, {}
        if part == "metrics":
            usage = {
                "status": "pending" if status in LIVE else "complete",
                "qpu_charge_time_seconds": job["_seconds"],
            }
            return 200, {"timestamps": {"running": job["created"]}, "usage": usage}
        if part == "results":
            return 200, job.get("_result", "")
        if not self.hold:
            self.step(job)
        return 200, self.describe(job)


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def action(self, path):
        server = self.server
        with server.lock:
            for faults in (server.lasting, server.faults):
                for fault in faults:
                    if fault[0] == self.command and re.search(fault[1], path):
                        if faults is server.faults:
                            faults.remove(fault)
                        return fault[2]
        return None

    def serve(self):
        server, url, instance = self.server, urlparse(self.path), self.headers.get("Service-CRN")
        body, action = self.rfile.read(int(self.headers.get("Content-Length", 0))), self.action(url.path)
        status, answer = 200, ""
        if action == "slowly":
            server.sleep(server.slow_seconds)
        with server.lock:
            if action == "late":
                server.late.append((body, instance))
            if action in (None, "cut", "twice", "slowly") or str(action).startswith("accept"):
                try:
                    status, answer = server.route(self.command, url.path, parse_qs(url.query), body, instance)
                except Exception as error:
                    status, answer = refusal(400, f"stand-in: {error!r}")
            if action == "twice" and status == 200:
                server.submit(body, instance, twin=True)
        action = str(action).removeprefix("accept, then ")
        if server.on_request:
            server.on_request(self.command, url.path)
        if action == "hang":
            threading.Event().wait(3)
        if action in ("drop", "hang", "late"):
            return
        if action.isdigit():
            status, answer = refusal(int(action), f"refused for {TOKEN}")
        content = (answer if isinstance(answer, str) else json.dumps(answer)).encode()
        self.send_response(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content[: len(content) // 2] if action == "cut" else content)

    do_GET = do_POST = do_PATCH = do_PUT = do_DELETE = serve

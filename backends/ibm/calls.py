"""Calls into the IBM client: bounded in time, with their errors sorted by what they say about a job."""

import contextlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any

from labshadow.backends.base import Result
from labshadow.backends.vendors.failures import causes_of
from labshadow.errors import (
    AccountError,
    BackendError,
    BusyError,
    LabshadowError,
    RefusedError,
    TransientBackendError,
    UnansweredError,
)

_LOGIN_FIX = (
    "Save a valid API key with QiskitRuntimeService.save_account(token=..., instance=...), or set "
    "QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE. A fake_* backend needs no account."
)


class NotFoundError(RefusedError):
    """The service answered 404."""


def started(call: Callable[[], Result]) -> Future[Result]:
    """A call on a thread of its own. The client has no read timeout, so a hung call can only be left behind."""
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return outcome


def awaited(action: str, outcome: Future[Result], timeout: float, service: Callable[[], Any]) -> Result:
    """The result of a call that has started. `service` gives the client, if there is one by then."""
    if not wait([outcome], timeout).done:
        raise UnansweredError(f"IBM Quantum did not answer within {timeout:g} s while {action}.", timeout)
    error = outcome.exception()
    if error is None or isinstance(error, LabshadowError) or not isinstance(error, Exception):
        return outcome.result()
    # The client's own exception is not chained, since its text or request could hold the API key.
    raise _sorted_error(action, error, service()) from None


def _sorted_error(action: str, error: Exception, service: Any) -> BackendError:
    causes, kinds = causes_of(error)
    code = next((code for cause in causes if isinstance(code := getattr(cause, "status_code", None), int)), 0)
    detail = without_secrets(str(error), service).strip("'\"")[:400]
    if code == 429:
        return BusyError(f"IBM Quantum was busy while {action}: {detail}")
    network = bool(kinds & {"ConnectionError", "Timeout", "ChunkedEncodingError", "JSONDecodeError"})
    if code in (401, 403) or (kinds & {"IBMNotAuthorizedError", "AccountsError"} and not network):
        return AccountError(f"IBM Quantum has no valid login for {action}: {detail} {_LOGIN_FIX}")
    if network or code in (-1, 408) or code >= 500:
        return TransientBackendError(f"IBM Quantum could not be reached while {action}: {detail}")
    if "QiskitBackendNotFoundError" in kinds:
        return AccountError(
            f"IBM Quantum lists no such device for this instance ({detail}). Check the name and the instance, "
            "or try again: a failure to list devices looks the same."
        )
    if code == 409:
        return AccountError(f"IBM Quantum refused {action}: {detail} Check the instance's usage limit.")
    kind = NotFoundError if code == 404 else RefusedError if code >= 400 else BackendError
    return kind(f"IBM Quantum failed while {action}: {detail}")


def without_secrets(text: str, service: Any) -> str:
    """The text without any API key that this process can know of. A failed login leaves no client to ask."""
    from qiskit_ibm_runtime import QiskitRuntimeService

    accounts = [{"token": os.environ.get("QISKIT_IBM_TOKEN")}, service and service.active_account()]
    with contextlib.suppress(Exception):  # the file of accounts may itself be the trouble
        accounts += QiskitRuntimeService.saved_accounts().values()
    for secret in filter(None, ((account or {}).get("token") for account in accounts)):
        text = text.replace(secret, "***")
    return text

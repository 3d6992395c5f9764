"""Calls into the IBM client: bounded in time, with errors sorted into transient and final."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from labshadow.errors import BackendError, LabshadowError, TransientBackendError

Result = TypeVar("Result")

_LOGIN_FIX = (
    "Save a valid API key with QiskitRuntimeService.save_account(token=..., instance=...), or set "
    "QISKIT_IBM_TOKEN and QISKIT_IBM_INSTANCE. A fake_* backend needs no account."
)


def guarded(action: str, call: Callable[[], Result], timeout: float, service: Any = None) -> Result:
    """Make one call. The client has no read timeout, so a hung call is abandoned on its own thread."""
    outcome: Future[Result] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    thread.join(timeout)
    if not outcome.done():
        raise TransientBackendError(f"IBM Quantum did not answer within {timeout:g} s while {action}.")
    error = outcome.exception()
    if error is None or isinstance(error, LabshadowError) or not isinstance(error, Exception):
        return outcome.result()
    # The client's own exception is not chained, since its text or request could hold the API key.
    raise _sorted_error(action, error, service) from None


def _causes(error: BaseException | None) -> list[BaseException]:
    chain: list[BaseException] = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.__cause__ or error.__context__
    return chain


def _sorted_error(action: str, error: Exception, service: Any) -> BackendError:
    causes = _causes(error)
    kinds = {kind.__name__ for cause in causes for kind in type(cause).__mro__}
    code = next(
        (code for cause in causes if isinstance(code := getattr(cause, "status_code", None), int)), None
    )
    detail = _without_secrets(str(error), service).strip("'\"")[:400]
    network = bool(kinds & {"ConnectionError", "Timeout", "ChunkedEncodingError", "JSONDecodeError"})
    if network or code in (-1, 408, 429) or (code or 0) >= 500:
        return TransientBackendError(
            f"IBM Quantum could not be reached, or was busy, while {action}: {detail}"
        )
    if code in (401, 403) or kinds & {"IBMNotAuthorizedError", "AccountsError"}:
        return BackendError(f"IBM Quantum has no valid login for {action}: {detail} {_LOGIN_FIX}")
    if "QiskitBackendNotFoundError" in kinds:
        return BackendError(
            f"IBM Quantum lists no such device for this instance ({detail}). Check the name and the instance, "
            "or try again: a failure to list devices looks the same."
        )
    if code == 409:
        return BackendError(f"IBM Quantum refused {action}: {detail} Check the instance's usage limit.")
    return BackendError(f"IBM Quantum failed while {action}: {detail}")


def _without_secrets(text: str, service: Any) -> str:
    account = service.active_account() if service is not None else None
    for secret in ((account or {}).get("token"), os.environ.get("QISKIT_IBM_TOKEN")):
        text = text.replace(secret, "***") if secret else text
    return text

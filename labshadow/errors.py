"""The errors and warnings that labshadow raises. Each message names the cause and the fix."""

import importlib
from pathlib import Path
from types import ModuleType


class LabshadowError(Exception):
    """Base class of every deliberate error."""


class InputError(LabshadowError, ValueError):
    """An argument or a file is not what was expected."""


class SizeLimitError(InputError):
    """The work is past a limit in `labshadow.limits`."""


class UnanswerableError(LabshadowError, ValueError):
    """The data hold no information on the question."""


class OutputExistsError(InputError, FileExistsError):
    """Writing would overwrite something."""


class StorageError(LabshadowError, OSError):
    """A stored file is damaged, locked or cannot be written."""


class BackendError(LabshadowError, RuntimeError):
    """A simulator, device or service failed."""


class TransientBackendError(BackendError):
    """A failure that may pass if the same call is tried again later."""


class RefusedError(BackendError):
    """The service declined a call, so the call certainly made no job."""


class BusyError(RefusedError, TransientBackendError):
    """The call made no job, and may succeed later."""


class AccountError(RefusedError):
    """The login or the allowance is the trouble, so other calls would fail too."""


class UnansweredError(TransientBackendError):
    """A call got no answer in `seconds`, and may still be carried out."""

    def __init__(self, message: str, seconds: float = 0) -> None:
        super().__init__(message)
        self.seconds = seconds


class MissingResultError(TransientBackendError):
    """The service answered, but a finished job's result is empty or incomplete."""


class MissingExtraError(LabshadowError, ImportError):
    """An optional dependency is not installed."""


class LabshadowWarning(UserWarning):
    """The result stands, with a caveat. Its `code` is one of `labshadow.caveats.CODES`."""

    def __init__(self, *args: object, code: str = "recorded") -> None:
        super().__init__(*args)
        self.code = code


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or give the command that installs it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"This needs {module}, which is not installed. In the labshadow checkout, run: "
            f'pip install ".[{extra}]"'
        ) from error


def refuse_existing(path: Path) -> None:
    """Raise unless `path` is free or an empty folder."""
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        raise OutputExistsError(f"{path} already exists and is never overwritten. Choose another name.")

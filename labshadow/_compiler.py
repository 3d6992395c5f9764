"""Everything that touches Numba. Importing it takes half a second, so `_jit` waits until a kernel is called."""

import contextlib
import os
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching
from numba.extending import lower_builtin, type_callable

from labshadow._progress import announce

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_COMPILING = "Compiling kernels, which takes some seconds."


def is_private(folder: Path) -> bool:
    """Whether strangers cannot put files into a folder. A cache holds code, which they must not choose."""
    if os.name == "nt":  # its permissions are not in the mode
        return True
    inner = folder.resolve().stat()
    if inner.st_mode & stat.S_IWOTH:
        return False
    for outer in map(Path.stat, folder.resolve().parents):
        # In a sticky folder such as /tmp, only an entry's owner can replace it.
        protected = outer.st_mode & stat.S_ISVTX and inner.st_uid in (0, os.getuid())
        if outer.st_mode & stat.S_IWOTH and not protected:
            return False
        inner = outer
    return True


def _only_private(locator: Any) -> Any:
    class PrivateLocator(locator):  # type: ignore[misc]
        def ensure_cache_path(self) -> None:
            super().ensure_cache_path()
            if not is_private(Path(self.get_cache_path())):
                raise PermissionError(f"Anyone can write to {self.get_cache_path()}.")

    return PrivateLocator


class _PrivateFiles(caching.CompileResultCacheImpl):  # type: ignore[misc]
    """The first usable one of NUMBA_CACHE_DIR, the package's folder and the user's cache folder."""

    _locator_classes = list(map(_only_private, caching.CompileResultCacheImpl._locator_classes))  # noqa: RUF012


class _DiskCache(caching.FunctionCache):  # type: ignore[misc]
    """A cache that only ever costs time: a damaged file or a full disk means compiling again."""

    _impl_class = _PrivateFiles

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            found = super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything
            found = None
            with contextlib.suppress(OSError):
                self.flush()
        if found is None:
            announce(f"{_COMPILING} They are kept for next time.")
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # saving reads the index too
            super().save_overload(sig, data)


class _NoCache(caching.NullCache):  # type: ignore[misc]
    def load_overload(self, sig: Any, target_context: Any) -> None:
        announce(f"{_COMPILING} To keep them, set NUMBA_CACHE_DIR to a folder that only you can write to.")


def dispatcher(function: Callable[..., Any]) -> Any:
    """What compiles a function for the types that it is called with, or loads it from the cache."""
    compiled = numba.njit(no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        compiled._cache = _DiskCache(function)
    except (RuntimeError, OSError):  # no folder will do
        compiled._cache = _NoCache()
    return compiled


def compile_as_popcount(function: Callable[[Any], int]) -> None:
    """Let kernels call this function, as the processor's instruction that counts a word's ones."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(context.cast(builder, arguments[0], signature.args[0], numba.uint64))

    type_callable(function)(lambda _context: lambda word: numba.int64)
    lower_builtin(function, numba.types.Any)(generate)

"""The decorator that turns a function into a compiled kernel, and the kernels' cache on disk."""

import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

NOTICE = "casppd: compiling its numerical kernels; this happens once and takes under half a minute."


def _source_digest() -> str:
    """Numba misses a change to a kernel that is called from another file, so the cache is keyed on all."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"@kernel" in source or b"@intrinsic" in source or b"@subroutine" in source:
            digest.update(source)
    return digest.hexdigest()[:16]


@functools.cache
def _cache_folder() -> str | None:
    """The first writable place for compiled code. The installation itself is never written to."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    roots = [numba.config.CACHE_DIR, user_cache or os.path.expanduser("~/.cache")]
    for root in filter(None, roots):
        folder = Path(root, "casppd", _source_digest())
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


class _CompilationNotice(event.Listener):
    shown = False

    def on_start(self, started: Any) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith("casppd."):
            self.shown = True
            print(NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        """Required by the listener interface."""


event.register("numba:compile", _CompilationNotice())

# Without Numba's runtime a kernel cannot allocate, and pays nothing for reference counts.
_FLAGS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, or load it from the cache."""
    folder = _cache_folder()
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or users_folder
    try:
        return cast(Function, numba.njit(cache=folder is not None, **_FLAGS)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def subroutine(function: Function) -> Function:
    """A part of a kernel that Python never calls, and that therefore compiles faster."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_FLAGS)(function))

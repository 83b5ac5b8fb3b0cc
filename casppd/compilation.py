"""The decorator that turns a function into a compiled kernel, and the kernels' cache on disk."""

import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast, get_origin, get_type_hints

import numba
import numpy as np
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

NOTICE = "casppd: compiling its numerical kernels; this happens once and takes under half a minute."


def _source_digest() -> str:
    """Numba misses a change to a kernel that is called from another file, so the cache is keyed on all."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        source = path.read_bytes()
        if b"kernel\n" in source or b"@intrinsic" in source or b"routine\n" in source:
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


# Without Numba's runtime a kernel cannot allocate, and pays nothing for reference counts.
_FLAGS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}

_waiting: list[tuple[Any, Callable[..., Any], bool]] = []
_dispatchers: list[Any] = []  # own the compiled code
_lock = threading.RLock()


def _numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if get_origin(annotation) is Annotated:
        element, dimensions = annotation.__metadata__
        return numba.types.Array(numba.from_dtype(np.dtype(element)), dimensions, "C")
    fields = get_type_hints(annotation, include_extras=True).values()
    return numba.types.BaseTuple.from_types([_numba_type(field) for field in fields], annotation)


def _compile(function: Callable[..., Any], releases_gil: bool) -> Callable[..., Any]:
    folder, users_folder = _cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or users_folder
    try:
        dispatcher = numba.njit(cache=folder is not None, nogil=releases_gil, **_FLAGS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    hints = get_type_hints(function, include_extras=True)
    entry_point = dispatcher.compile(tuple(_numba_type(hint) for name, hint in hints.items() if name != "return"))
    dispatcher.disable_compile()
    _dispatchers.append(dispatcher)
    # Looking up the types of the arguments costs more than most kernels take on a small problem.
    return cast(Callable[..., Any], dispatcher if os.environ.get("CASPPD_CHECK_TYPES") else entry_point)


class _Notice(event.Listener):
    shown = False

    def on_start(self, started: Any) -> None:
        if not self.shown:
            self.shown = True
            print(NOTICE, file=sys.stderr, flush=True)

    def on_end(self, ended: Any) -> None:
        """Required by the listener interface."""


def load_kernels() -> None:
    """Compile all kernels, or load them from the cache, so that no solve stops halfway to do so."""
    with _lock:
        if _waiting:
            with event.install_listener("numba:compile", _Notice()):
                while _waiting:
                    handle, function, releases_gil = _waiting[-1]
                    handle.__setstate__((_compile(function, releases_gil), (), {}, None))
                    _waiting.pop()


def kernel(function: Function, releases_gil: bool = False) -> Function:
    """Compile `function` for exactly its annotated types. Arrays must be contiguous, which is not checked."""

    def first_call(*arguments: Any) -> Any:
        load_kernels()
        return handle(*arguments)

    # A partial can be pointed at the compiled code later, and adds no Python frame to a call.
    handle = functools.partial(first_call)
    _waiting.append((handle, function, releases_gil))
    return cast(Function, handle)


def threaded_kernel(function: Function) -> Function:
    """A kernel that lets other threads run meanwhile."""
    return kernel(function, releases_gil=True)


def routine(function: Function) -> Function:
    """Like a subroutine, but too large to be copied into its callers."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_FLAGS)(function))


def subroutine(function: Function) -> Function:
    """A part of a kernel that Python never calls, and that therefore compiles faster."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, forceinline=True, **_FLAGS)(function))

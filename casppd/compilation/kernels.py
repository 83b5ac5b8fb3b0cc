"""Kernels: declared when their module is imported, and all compiled or loaded before the first solve."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, cast

from casppd.compilation import cache
from casppd.compilation.declarations import Function, Kernel, type_check

NOTICE = "casppd: compiling its numerical kernels; this happens once and takes about half a minute."

_waiting: dict[str, list[tuple[Any, Kernel]]] = {}  # for each module, its kernels and what stands for them
_lock = threading.RLock()


@functools.cache
def _give_notice() -> None:
    print(NOTICE, file=sys.stderr, flush=True)


def _cache_name(module: str) -> str:
    from casppd.compilation import linker  # LLVM is slow to load

    return cache.key(module, linker.platform_name())


def _object_code(module: str) -> bytes:
    from casppd.compilation import linker

    name = _cache_name(module)
    code = cache.read(name)
    if code is None:
        from casppd.compilation import build  # and Numba is slower

        code = build.object_code([each for _, each in _waiting[module]], linker.target_machine())
        cache.write(name, code)
    return code


def fill_cache_backwards() -> None:
    """What the second process does, while the first works forwards."""
    for module in reversed(_waiting):
        _object_code(module)


@contextlib.contextmanager
def _second_process() -> Iterator[None]:
    """It nearly halves the wait. Nothing depends on it: what it has not cached in time is compiled here."""
    import subprocess

    helper, is_python = None, Path(sys.executable or "").name.startswith("python")
    if is_python and cache.folder() and len(os.sched_getaffinity(0)) > 1:
        code = f"import sys; sys.path[:0] = {[str(cache.PACKAGE.parent), *map(str, sys.path)]}; "
        code += f"import {__name__} as kernels; kernels.fill_cache_backwards()"
        with contextlib.suppress(OSError):
            quiet = subprocess.DEVNULL
            helper = subprocess.Popen([sys.executable, "-B", "-c", code], stdin=quiet, stdout=quiet, stderr=quiet)
    try:
        yield
    finally:
        if helper is not None:
            helper.kill()
            helper.wait()


def _entry_points() -> dict[str, list[Callable[..., Any]]]:
    from casppd.compilation import linker

    kernels = {module: [each for _, each in entries] for module, entries in _waiting.items()}
    if not linker.IS_SUPPORTED:
        from casppd.compilation.build import by_numba_alone

        if not all((folder := cache.folder()) and (folder / _cache_name(module)).is_dir() for module in kernels):
            _give_notice()
        return {module: [by_numba_alone(each, _cache_name(module)) for each in own] for module, own in kernels.items()}
    codes = {module: cache.read(_cache_name(module)) for module in kernels}
    if missing := [module for module, code in codes.items() if code is None]:
        _give_notice()
        with _second_process() if len(missing) > 1 else contextlib.nullcontext():
            codes |= {module: _object_code(module) for module in missing}
    return {
        module: linker.link(cast(bytes, codes[module]), [each.symbol for each in own])
        for module, own in kernels.items()
    }


def _checked(kernel: Kernel, entry_point: Callable[..., Any]) -> Callable[..., Any]:
    checks = list(map(type_check, kernel.annotations))

    def call(*arguments: Any) -> Any:
        for position, (check, argument) in enumerate(zip(checks, arguments, strict=True)):
            if not check(argument):
                raise TypeError(f"argument {position} of {kernel.symbol} has the wrong type: {argument!r}")
        return entry_point(*arguments)

    return call


def load_kernels() -> None:
    """Compile all kernels, or load them from the cache, so that no solve stops halfway to do so."""
    with _lock:
        for module, entry_points in _entry_points().items() if _waiting else ():
            for (handle, each), entry_point in zip(_waiting.pop(module), entry_points, strict=True):
                target = _checked(each, entry_point) if os.environ.get("CASPPD_CHECK_TYPES") else entry_point
                handle.__setstate__((target, (), {}, None))


def kernel(function: Function, releases_gil: bool = False) -> Function:
    """Compile `function` for exactly its annotated types. Arrays must be contiguous, which is not checked."""

    def first_call(*arguments: Any) -> Any:
        load_kernels()
        return handle(*arguments)

    # A partial can be pointed at the compiled code later, and adds no Python frame to a call.
    handle = functools.partial(first_call)
    _waiting.setdefault(function.__module__, []).append((handle, Kernel(function, releases_gil)))
    return cast(Function, handle)


def threaded_kernel(function: Function) -> Function:
    """A kernel that lets other threads run meanwhile."""
    return kernel(function, releases_gil=True)

"""Compiling and checking the kernels in child processes, where a crash costs the user nothing."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from casppd.compilation import cache

CHILD = "casppd.doctor.child"  # which knows all kernels, and how to solve with them
CLAIMED, COMPILED, LIST = ".claimed", ".compiled", "modules"
MOST_WORKERS = 4
POLL_SECONDS, CHECK_SECONDS = 0.05, 600.0


class Unusable(RuntimeError):
    """Machine code cannot be had or trusted here. The message says why."""


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def can_start_python() -> bool:
    """In a frozen application, or one that embeds Python, the executable is another program."""
    return not getattr(sys, "frozen", False) and Path(sys.executable or "").name.lower().startswith("python")


def _run(job: str, count: int, folder: Path, key: str, seconds: float, watch: Callable[[], None]) -> None:
    code = f"import sys; sys.path[:0] = {[str(cache.PACKAGE.parent), *map(str, sys.path)]!r}; "
    code += f"import {CHILD} as child; child.main({job!r}, {str(folder)!r}, {key!r})"
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_DISABLE_JIT"}
    environment |= {"CASPPD_CHECK_TYPES": "1", "PYTHONWARNINGS": "ignore"}
    children, deadline, log = [], time.monotonic() + seconds, folder / f"{job}.log"
    try:
        with log.open("ab") as out:
            for _ in range(count):
                command = [sys.executable, "-B", "-c", code]
                children.append(
                    subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=out, stderr=out, env=environment)
                )
        while None in (endings := [child.poll() for child in children]) and not any(endings):
            if time.monotonic() > deadline:
                raise Unusable(f"{job} them did not end within {seconds:g} s")
            watch()
            time.sleep(POLL_SECONDS)
    finally:
        for child in children:
            child.kill()
            child.wait()
    if ending := next(filter(None, endings), 0):
        said = log.read_text(errors="replace").strip().rpartition("\n")[2]
        raise Unusable(
            f"{job} them {'failed' if ending == 1 else f'crashed with code {ending}'}{': ' * bool(said)}{said}"
        )


def compile_and_check(key: str, show: Callable[[int, int], None]) -> cache.Codes:
    """`show` is given the steps that are done, and their number. The last is the check."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as name:
        folder = Path(name)

        def watch() -> None:
            if (folder / LIST).exists():
                show(len(list(folder.glob(f"*{COMPILED}"))), len((folder / LIST).read_text().split()) + 1)

        _run("compiling", min(usable_cores(), MOST_WORKERS), folder, key, float("inf"), watch)
        _run("checking", 1, folder, key, CHECK_SECONDS, watch)
        return compiled_in(folder)


def compiled_in(folder: Path) -> cache.Codes:
    return {path.stem: path.read_bytes() for path in sorted(folder.glob(f"*{COMPILED}"))}

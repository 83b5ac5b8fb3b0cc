"""Running a job in a process of its own, so that a crash or a hang costs one result."""

import contextlib
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable
from typing import Any

from casppd.ampl.scanner import UnreadableModel
from casppd.bench.measure import warm_up
from casppd.bench.peers import Row


def failure(status: str, message: str) -> Row:
    return {"status": status, "solved": False, "message": message}


def _work(pipe: Any, job: Callable[..., Row], arguments: tuple[Any, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which ends this process
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)  # so that a compiler that it starts ends with it, and does not slow the next job
    try:
        warm_up()
        pipe.send(job(*arguments))
    except UnreadableModel as error:
        pipe.send(failure("Unreadable", str(error)))
    except Exception as error:
        pipe.send(failure("Raised", f"{type(error).__name__}: {error}"))


def isolated(job: Callable[..., Row], arguments: tuple[Any, ...], seconds: float) -> Row:
    method = "fork" if sys.platform == "linux" else "spawn"  # macOS's own libraries do not survive a fork
    context: Any = multiprocessing.get_context(method)
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=_work, args=(theirs, job, arguments))
    child.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(seconds) else failure("Timed_Out", f"no result within {seconds:g} s")
    except EOFError:
        child.join()
        return failure("Crashed", f"its process ended with code {child.exitcode}")
    finally:
        if hasattr(os, "killpg"):
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(child.pid, signal.SIGKILL)
        child.kill()
        child.join()
        ours.close()

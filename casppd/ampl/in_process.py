"""Answering Pyomo's calls of a solver's executable within its own process.

Each of Pyomo's interfaces writes a .nl file, calls `subprocess.run`, and reads a .sol file. Their modules are given a
`subprocess` whose `run` does the work itself. So all else in them stays as it is, in subclasses too.
"""

import io
import math
import os
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

from casppd.ampl import command
from casppd.ampl.analysis import Analyses
from casppd.imports import Watch
from casppd.version import AS_IPOPT, __version__

IPOPT_PROGRAMS = ("ipopt", "ipopt_sens")
INTERFACES = (
    "pyomo.opt.solver.shellcmd",
    "pyomo.solvers.plugins.solvers.ASL",
    "pyomo.solvers.plugins.solvers.IPOPT",
    "pyomo.contrib.solver.solvers.ipopt",
    "pyomo.contrib.appsi.solvers.ipopt",
)

_analyses = Analyses(are_kept=True)
takeover: "Takeover | None" = None


def own_program() -> str:
    """Pyomo insists on an executable file, though it is never started."""
    return shutil.which("casppd", path=sysconfig.get_path("scripts")) or sys.executable


def _is_ours(program: str) -> bool:
    name = Path(program).stem
    if name in IPOPT_PROGRAMS:
        return takeover is not None
    return name == "casppd" or os.path.realpath(program) == os.path.realpath(own_program())


def _version(flag: str) -> str:
    return AS_IPOPT if flag == "--version" or takeover else f"casppd {__version__}"


class _Subprocess:
    """The module of that name, but for our own commands."""

    def __getattr__(self, name: str) -> Any:
        return getattr(subprocess, name)

    def run(self, arguments: Any, **given: Any) -> subprocess.CompletedProcess[Any]:
        program, *words = map(str, arguments)
        asks_version = words in (["-v"], ["--version"])
        if not ((asks_version or "-AMPL" in words) and _is_ours(program)):
            return subprocess.run(arguments, **given)
        if asks_version:
            return subprocess.CompletedProcess(arguments, 0, _version(words[0]) + "\n")
        if takeover is not None:
            takeover.on_use()
        out = given.get("stdout") or io.StringIO()
        environment = given.get("env") or os.environ
        seconds = given.get("timeout") or math.inf
        around = command.Surroundings(environment, out, given.get("stderr") or out, _analyses, seconds)
        return subprocess.CompletedProcess(arguments, command.run(words, around))


def serve(interface: ModuleType) -> None:
    vars(interface)["subprocess"] = _Subprocess()


class Takeover:
    """Of Ipopt's solves in Pyomo, from its creation until `end`."""

    def __init__(self, on_use: Callable[[], None]) -> None:
        global takeover
        self.on_use = on_use
        self._supplied: list[Any] = []  # Pyomo's entries for the programs that are not installed
        self._watch = Watch(INTERFACES, self._take)
        takeover = self

    def _take(self, interface: ModuleType) -> None:
        from pyomo.common import Executable

        serve(interface)
        for entry in map(Executable, IPOPT_PROGRAMS):
            if not entry.available():
                entry.set_path(own_program())
                self._supplied.append(entry)

    def end(self) -> None:
        global takeover
        takeover = None
        self._watch.end()
        for entry in self._supplied:
            from pyomo.common.log import LoggingIntercept

            with LoggingIntercept(module="pyomo.common"):  # which would warn that the program is missing
                entry.set_path(None)

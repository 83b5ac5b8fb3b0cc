"""Importing this makes "casppd" a solver in each of Pyomo's three factories, which solves within the process."""

import importlib
from typing import Any

import pyomo.environ
from pyomo.common import Executable
from pyomo.contrib.appsi.base import SolverFactory as PersistentFactory
from pyomo.contrib.appsi.solvers import Ipopt as PersistentIpopt
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.solvers.ipopt import Ipopt as NewIpopt
from pyomo.solvers.plugins.solvers.IPOPT import IPOPT

from casppd.ampl.in_process import INTERFACES, own_program, serve
from casppd.version import __version__

__all__: list[str] = []

_NAME = "casppd"
_SUMMARY = "casppd, within this process"


class _Classic(IPOPT):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"name": _NAME, "executable": _NAME} | keywords)

    def version(self) -> tuple[int, ...]:
        return (*map(int, __version__.split(".")), 0)


class _New(NewIpopt):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**{"executable": _NAME} | keywords)


class _Persistent(PersistentIpopt):
    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self.config.executable = Executable(_NAME)


for _interface in INTERFACES:
    serve(importlib.import_module(_interface))
Executable(_NAME).set_path(own_program())
pyomo.environ.SolverFactory.register(_NAME, _SUMMARY)(_Classic)
NewFactory.register(_NAME, f"{_NAME}_v2", _SUMMARY)(_New)
PersistentFactory.register(_NAME, _SUMMARY)(_Persistent)

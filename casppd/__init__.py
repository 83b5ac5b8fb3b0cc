"""casppd: a penalty-barrier interior-point solver for sparse nonlinear programs written in CasADi.

The names here and in `casppd.control`, `casppd.cyipopt` and `casppd.pyomo` are public. Every other module is private.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from casppd.version import __version__ as __version__

if TYPE_CHECKING:
    from casppd.callbacks.minimize import minimize
    from casppd.exporting.function import export
    from casppd.frontend.many import solve_many
    from casppd.frontend.nlpsol import nlpsol
    from casppd.frontend.opti.opti import Opti, solve
    from casppd.frontend.psd import project_psd
    from casppd.redirection import redirect

__all__ = ["Opti", "export", "minimize", "nlpsol", "project_psd", "redirect", "solve", "solve_many"]

# Each name is imported on first use, so that the command can tell its version at once.
_HOMES = {
    "Opti": "frontend.opti.opti",
    "export": "exporting.function",
    "minimize": "callbacks.minimize",
    "nlpsol": "frontend.nlpsol",
    "project_psd": "frontend.psd",
    "redirect": "redirection",
    "solve": "frontend.opti.opti",
    "solve_many": "frontend.many",
}


def __getattr__(name: str) -> Any:
    if name in ("control", "cyipopt"):
        return importlib.import_module(f"casppd.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'casppd' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"casppd.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if "casadi" in sys.modules:  # this program will solve, and its first solve should not wait for our imports
    importlib.import_module("casppd.frontend.opti.opti")

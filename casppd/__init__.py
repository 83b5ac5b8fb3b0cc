"""casppd: a penalty-barrier interior-point solver for sparse nonlinear programs written in CasADi.

The names here and in `casppd.control` are public. Every other module is private.
"""

import importlib
from typing import Any

from casppd.frontend.many import solve_many
from casppd.frontend.nlpsol import nlpsol
from casppd.frontend.opti.opti import Opti, solve
from casppd.frontend.psd import project_psd
from casppd.frontend.redirection import redirect

__version__ = "0.1.0"
__all__ = ["Opti", "nlpsol", "project_psd", "redirect", "solve", "solve_many"]


def __getattr__(name: str) -> Any:
    if name == "control":  # on first use, because it brings in SciPy
        return importlib.import_module("casppd.control")
    raise AttributeError(f"module 'casppd' has no attribute {name!r}")

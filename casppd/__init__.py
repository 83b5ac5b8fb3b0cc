"""casppd: a penalty-barrier interior-point solver for sparse nonlinear programs written in CasADi.

The names here and in `casppd.control` are public. Every other module is private.
"""

from casppd.frontend.many import solve_many
from casppd.frontend.nlpsol import nlpsol
from casppd.frontend.opti import Opti, solve
from casppd.frontend.psd import project_psd
from casppd.frontend.redirection import redirect

__version__ = "0.1.0"
__all__ = ["Opti", "nlpsol", "project_psd", "redirect", "solve", "solve_many"]

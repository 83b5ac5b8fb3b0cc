"""Taking over the solves that CasADi's nlpsol and Opti are asked for."""

import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import casadi as ca

from casppd.call.options.ipopt import SAME_MEANING
from casppd.call.options.reading import GENERAL, SOLVER_NAME, split_group, with_group, with_option_file
from casppd.frontend.nlpsol import Solver, casadi_nlpsol, nlpsol
from casppd.frontend.opti.opti import CASADI, Opti, choose_ppd
from casppd.problem.arguments import BadArgument

CASADIS_SOLVERS = (
    "alpaqa", "ampl", "blocksqp", "bonmin", "ccopt", "conopt", "fatrop", "feasiblesqpmethod", "ipopt", "knitro",
    "madnlp", "qrsqp", "scpgen", "sleqp", "snopt", "sqpmethod", "uno", "worhp",
)  # fmt: skip
_INHERITED = CASADI.keys() - vars(ca.Opti).keys()
_present: "Takeover | None" = None


def checked_names(solvers: Iterable[str]) -> list[str]:
    names = [solvers] if isinstance(solvers, str) else list(solvers)
    for name in names:
        if name not in CASADIS_SOLVERS:
            raise BadArgument(
                f"also has {name!r}, but takes the names of CasADi's solvers: {', '.join(CASADIS_SOLVERS)}"
            )
    return names


def _as_ipopts(solver: str, options: dict[str, Any]) -> dict[str, Any]:
    """Another solver's options, as far as they have a namesake among Ipopt's. Some have theirs at the top."""
    if solver == "ipopt":
        return options
    theirs, rest = split_group(options, solver)
    own, rest = split_group(rest, SOLVER_NAME)
    general = {name: value for name, value in rest.items() if name in GENERAL}
    theirs |= {name: value for name, value in rest.items() if name not in GENERAL}
    if ignored := [name for name in theirs if name not in SAME_MEANING]:
        warnings.warn(f"casppd ignores these options of {solver}: {', '.join(ignored)}", stacklevel=3)
    shared = {name: value for name, value in theirs.items() if name in SAME_MEANING}
    return general | {SOLVER_NAME: own, "ipopt": shared | {"option_file_name": ""}}


def _redirected_nlpsol(name: str, solver: str, nlp: Any, opts: dict[str, Any] | None = None) -> ca.Function:
    if _present is None:  # someone has kept a reference beyond the redirection
        return casadi_nlpsol(name, solver, nlp, opts or {})
    if not _present.takes(solver):
        return nlpsol(name, solver, nlp, opts)
    return Solver(name, nlp, with_option_file(_as_ipopts(solver, opts or {})), is_redirected=True)


def _redirected_solver(opti: ca.Opti, solver: str, plugin_options: Any = None, solver_options: Any = None) -> None:
    # CasADi hears of the choice too, so that the Opti still works when the redirection has ended.
    Opti.solver(opti, solver, plugin_options, solver_options)
    if _present is not None and _present.takes(solver):
        choose_ppd(opti, _as_ipopts(solver, with_group(plugin_options, solver, solver_options)))


def _rebind_nlpsol(old: Any, new: Any) -> None:
    """In casadi, and in every module that has imported the name from it."""
    for module in list(sys.modules.values()):
        names = getattr(module, "__dict__", {})
        if names.get("nlpsol") is old:
            names["nlpsol"] = new


def _make_changes_count() -> None:
    """Call before changing casadi.Opti, or Python may go on using the methods that it has cached.

    CasADi 3.7 marks that cache as invalid without emptying it, and Python then sees no need to.
    Looking up a newly made name marks it as valid again.
    """
    hasattr(ca.Opti, f"_unknown_{_present is None}")


class Takeover:
    """From its creation until `end`. There is one at a time."""

    def __init__(self, is_wanted: Callable[[str], bool], on_use: Callable[[], None]) -> None:
        global _present
        self._is_wanted, self._on_use = is_wanted, on_use
        _rebind_nlpsol(casadi_nlpsol, _redirected_nlpsol)
        _make_changes_count()
        for name in CASADI:
            setattr(ca.Opti, name, _redirected_solver if name == "solver" else vars(Opti)[name])
        _present = self

    def takes(self, solver: str) -> bool:
        if is_taken := self._is_wanted(solver):
            self._on_use()
        return is_taken

    def end(self) -> None:
        global _present
        _present = None
        _rebind_nlpsol(_redirected_nlpsol, casadi_nlpsol)
        _make_changes_count()
        for name, original in CASADI.items():
            if name in _INHERITED:
                delattr(ca.Opti, name)
            else:
                setattr(ca.Opti, name, original)

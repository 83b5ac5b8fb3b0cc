"""Sending the "ipopt" solves of unmodified code to casppd."""

import sys
from typing import Any

import casadi as ca

from casppd.frontend.nlpsol import Solver, casadi_nlpsol, nlpsol
from casppd.frontend.opti.opti import CASADI, Opti, choose_ppd

REDIRECTED = "ipopt"
_INHERITED = CASADI.keys() - vars(ca.Opti).keys()
_active: list["Redirection"] = []


def _note_use() -> None:
    for each in _active:
        each._was_used = True


def _redirected_nlpsol(name: str, solver: str, nlp: Any, opts: dict[str, Any] | None = None) -> ca.Function:
    if not _active:  # someone has kept a reference beyond the redirection
        return casadi_nlpsol(name, solver, nlp, opts or {})
    if solver != REDIRECTED:
        return nlpsol(name, solver, nlp, opts)
    _note_use()
    return Solver(name, nlp, opts or {}, is_redirected=True)


def _redirected_solver(opti: ca.Opti, solver: str, plugin_options: Any = None, solver_options: Any = None) -> None:
    # CasADi hears of the choice too, so that the Opti still works when the redirection has ended.
    Opti.solver(opti, solver, plugin_options, solver_options)
    if solver == REDIRECTED:
        _note_use()
        choose_ppd(opti, REDIRECTED, plugin_options or {}, solver_options or {})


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
    hasattr(ca.Opti, f"_unknown_{len(_active)}")


class Redirection:
    """In force from its creation until `undo` or the end of its `with` block. Redirections nest."""

    def __init__(self) -> None:
        self._was_used = False
        if not _active:
            _rebind_nlpsol(casadi_nlpsol, _redirected_nlpsol)
            _make_changes_count()
            for name in CASADI:
                setattr(ca.Opti, name, _redirected_solver if name == "solver" else vars(Opti)[name])
        _active.append(self)

    def undo(self) -> None:
        if self not in _active:
            return
        _active.remove(self)
        if not _active:
            _rebind_nlpsol(_redirected_nlpsol, casadi_nlpsol)
            _make_changes_count()
            for name, original in CASADI.items():
                if name in _INHERITED:
                    delattr(ca.Opti, name)
                else:
                    setattr(ca.Opti, name, original)

    def __enter__(self) -> "Redirection":
        return self

    def __exit__(self, *exception: object) -> None:
        self.undo()


def redirect() -> Redirection:
    """From now on, let casppd do what casadi.nlpsol and casadi.Opti are asked to do with "ipopt"."""
    return Redirection()

"""Sending the "ipopt" solves of unmodified code to casppd."""

from collections.abc import Iterable
from typing import Any

from casppd.ampl.in_process import Takeover as PyomoTakeover
from casppd.frontend.takeover import Takeover as CasadiTakeover
from casppd.frontend.takeover import checked_names

_active: list["Redirection"] = []
_takeovers: list[Any] = []  # one for each package, for as long as any redirection is active


def _note_use() -> None:
    for each in _active:
        each._was_used = True


def _is_redirected(solver: str) -> bool:
    return any(solver in each._solvers for each in _active)


class Redirection:
    """In force from its creation until `undo` or the end of its `with` block. Redirections nest."""

    def __init__(self, also: Iterable[str] = ()) -> None:
        self._solvers = {"ipopt", *checked_names(also)}
        self._was_used = False
        if not _active:
            _takeovers.extend((CasadiTakeover(_is_redirected, _note_use), PyomoTakeover(_note_use)))
        _active.append(self)

    def undo(self) -> None:
        if self not in _active:
            return
        _active.remove(self)
        while _takeovers and not _active:
            _takeovers.pop().end()

    def __enter__(self) -> "Redirection":
        return self

    def __exit__(self, *exception: object) -> None:
        self.undo()


def redirect(also: Iterable[str] = ()) -> Redirection:
    """From now on, let casppd do what CasADi and Pyomo are asked to do with "ipopt".

    `also` names further solvers of CasADi's nlpsol, such as "fatrop", whose solves it takes too.
    """
    return Redirection(also)

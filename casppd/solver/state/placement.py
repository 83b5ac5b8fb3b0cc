"""Placing a guess inside its bounds."""

from casppd.arrays import Floats
from casppd.solver.state.form import Form
from casppd.solver.state.point import Point, new_point, push_inside

COLD_PUSH = 1e-2
WARM_PUSH = 1e-14


def place(form: Form, guess: Floats, push: float) -> Point | None:
    """The guess, pushed inside the bounds and evaluated."""
    point = new_point(form.n, form.m, len(form.bounds.variable))
    point.z[:] = guess
    push_inside(form.bounds, point.z, point.gap, push)
    form.complete(point.z)
    push_inside(form.bounds, point.z, point.gap, push)
    return point if form.evaluate(point) else None

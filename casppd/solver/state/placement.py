"""Placing a guess inside its bounds."""

from casppd.arrays import Floats, copy
from casppd.compilation import kernel
from casppd.solver.state.form import Form
from casppd.solver.state.point import Point, new_point, push_inside

COLD_PUSH = 1e-2
WARM_PUSH = 1e-14


@kernel
def _place(form: Form, guess: Floats, push: float, point: Point) -> bool:
    copy(guess, point.z)
    push_inside(form.bounds, point.z, point.gap, push)
    if form.complete(point):
        push_inside(form.bounds, point.z, point.gap, push)
    return form.evaluate(point)


def place(form: Form, guess: Floats, push: float) -> Point | None:
    """The guess, pushed inside the bounds and evaluated."""
    point = new_point(form.n, form.m, len(form.bounds.variable))
    return point if _place(form, guess, push, point) else None

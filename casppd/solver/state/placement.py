"""Placing a guess inside its bounds."""

from casppd.arrays import Floats, copy
from casppd.compilation import kernel
from casppd.solver.state.form import Form
from casppd.solver.state.point import Bounds, Point, push_inside

# The distance from a bound, as a share of the variable's scale.
COLD_PUSH = 1e-2
WARM_PUSH = 1e-14

SQRT_2 = 2**0.5


@kernel
def place_in(form: Form, guess: Floats, push: float, point: Point) -> bool:
    """Push the guess inside the bounds, by less if the model is undefined there, and differentiate the form."""
    while push >= WARM_PUSH:
        copy(guess, point.z)
        push_inside(form.bounds, point.z, point.gap, push)
        if form.complete(point):
            push_inside(form.bounds, point.z, point.gap, push)
        if form.evaluate(point) and form.differentiate(point):
            return True
        push *= push
    return False


def place(form: Form, guess: Floats, push: float) -> Point | None:
    point = form.new_point()
    return point if place_in(form, guess, push, point) else None


@kernel
def probe_near(bounds: Bounds, point: Point, distance: float) -> None:
    """Move each variable by about this distance, within its bounds. No two move alike, so no difference stays zero."""
    share = 0.0
    push_inside(bounds, point.z, point.gap, 2 * distance)
    for j in range(len(point.z)):
        share += SQRT_2
        share -= int(share)
        point.z[j] += distance * (1.0 + share) / 2
    push_inside(bounds, point.z, point.gap, distance / 2)

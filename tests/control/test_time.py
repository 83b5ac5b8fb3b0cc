"""Break points are read from the right side, and nothing depends on the origin of time."""

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET

from casppd import control

ORIGINS = [0.0, -5.0, 1.7e9]
SCHEMES = [control.Shooting(10), control.Radau(10), control.Adaptive(1e-6)]

pytestmark = pytest.mark.filterwarnings("error")


def integrator(origin, length=10.0):
    ocp = control.Problem(initial_time=origin, final_time=origin + length)
    x, u = ocp.state("x"), ocp.control("u")
    ocp.set_der(x, u)
    return ocp, x, u


# Each is a function of the time since the origin, with its integral from 0 to 10.
SWITCHES = {
    "less": (lambda s: ca.if_else(s < 3, 1, 2), 17),
    "at most": (lambda s: ca.if_else(s <= 3, 1, 2), 17),
    "window": (lambda s: ca.logic_and(s >= 2, s <= 7), 5),
    "floor": (ca.floor, 45),
    "ceil": (ca.ceil, 55),
    "saw": (lambda s: ca.fmod(s, 2), 10),
    "sign": (lambda s: ca.sign(s - 4), 2),
}


@pytest.mark.parametrize("scheme", SCHEMES[:2], ids=repr)
@pytest.mark.parametrize("origin", ORIGINS)
@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_at_a_mesh_point_is_read_from_inside(name, origin, scheme):
    switch, integral = SWITCHES[name]
    ocp, x, u = integrator(origin)
    ocp.set_der(x, u + switch(ocp.t - origin))
    ocp.subject_to(ocp.initial(x) == 0)
    ocp.minimize(ocp.integral(u**2))
    solution = ocp.solve(scheme, opts=QUIET)
    assert solution.value(x, origin + 10) == pytest.approx(integral, abs=1e-5)
    assert solution.simulate().value(x, origin + 10) == pytest.approx(integral, abs=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("origin", ORIGINS)
@pytest.mark.parametrize("written_as", ["signal", "if_else"])
def test_a_limit_holds_from_both_sides_of_its_change(written_as, origin, scheme):
    """x must be 1 as a floor begins at 4, and -1 as a ceiling ends at 8. The efforts are 1 / 4 and 4 / 1."""
    ocp, x, u = integrator(origin)
    since = ocp.t - origin
    if written_as == "signal":
        floor = ocp.signal("floor", origin + np.array([0, 4, 6]), [-9, 1, -9], kind="hold")
        ceiling = ocp.signal("ceiling", origin + np.array([0, 7, 8]), [9, -1, 9], kind="hold")
    else:
        floor = ca.if_else(ca.logic_and(since > 4, since < 6), 1, -9)
        ceiling = ca.if_else(ca.logic_and(since > 7, since < 8), -1, 9)
    ocp.subject_to([ocp.initial(x) == 0, x >= floor, x <= ceiling])
    ocp.minimize(ocp.integral(u**2))
    solution = ocp.solve(scheme, opts=QUIET)
    held = solution.value(x, origin + np.array([4, 6, 7, 8]))
    assert solution.success and (held[:2] > 1 - 1e-6).all() and (held[2:] < -1 + 1e-6).all()
    assert solution.objective == pytest.approx(4.25, rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize("origin", ORIGINS)
def test_the_times_of_at_become_mesh_points(origin, scheme):
    ocp, x, u = integrator(origin)
    ocp.subject_to([ocp.initial(x) == 0, ocp.at(x, origin + 1.375) == 1])
    ocp.minimize(ocp.integral(u**2))
    assert ocp.solve(scheme, opts=QUIET).objective == pytest.approx(1 / 1.375, rel=1e-6)


def charge_by_five(origin, scheme, written_as):
    """The charge after each of five steps, of which the least effort makes equal ones."""
    ocp, x, u = integrator(0.0)
    due = {
        "signal": lambda: ocp.signal("due", [origin, origin + 5], [-1, 1], kind="hold"),
        "if_else": lambda: ca.if_else(ocp.t >= origin + 5, 1, -1),
        "parameter": lambda: ocp.parameter("due", value=0),
    }
    ocp.subject_to(x >= due[written_as]())
    ocp.minimize(ocp.integral(u**2))
    controller, charges = ocp.controller(scheme), [0.0]
    for k in range(5):
        given = {"due": np.where(k + np.arange(11) >= 5, 1, -1)} if written_as == "parameter" else {}
        late = 0.003 * k  # as a real clock is
        charges.append(charges[-1] + controller.step(charges[-1:], time=origin + k + late, **given)[0])
    return charges[1:]


@pytest.mark.parametrize("scheme", SCHEMES[:2], ids=repr)
@pytest.mark.parametrize("origin", [0.0, 1.7e9])
@pytest.mark.parametrize("written_as", ["signal", "if_else", "parameter"])
def test_a_controller_meets_a_limit_as_it_begins(written_as, origin, scheme):
    np.testing.assert_allclose(charge_by_five(origin, scheme, written_as), [0.2, 0.4, 0.6, 0.8, 1], atol=1e-5)


def test_a_plan_is_read_at_a_unix_time():
    ocp, x, u = integrator(0.0, length=1.0)
    goal = ocp.signal("goal", 1.7e9 + np.array([0, 0.3]), [1, -2], kind="hold")
    ocp.minimize(ocp.integral((u - goal) ** 2))
    controller = ocp.controller(control.Radau(10))
    controller.step([0], time=1.7e9)
    np.testing.assert_allclose(controller.plan.value(u, 1.7e9 + np.array([0.299, 0.301])), [1, -2], atol=1e-6)
    assert controller.plan.value(x, 1.7e9 + 1) == pytest.approx(0.3 - 1.4, abs=1e-5)


def test_a_limit_that_changes_between_samples_warns():
    ocp, x, u = integrator(0.0)
    ocp.subject_to(x >= ocp.signal("due", [0, 4.5], [-1, 1], kind="hold"))
    ocp.minimize(ocp.integral(u**2))
    with pytest.warns(UserWarning, match="signal 'due' changes a limit at t = 4.5, between two samples"):
        ocp.controller(control.Shooting(10)).step([0], time=0)

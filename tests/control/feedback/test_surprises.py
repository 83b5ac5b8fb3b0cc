"""A controller whose plant is not where the plan had it: after a jump, on a bound, or beyond a limit."""

import casadi as ca
import numpy as np
import pytest

from casppd import control

both_schemes = pytest.mark.parametrize("scheme", [control.Shooting(10), control.Radau(10)], ids=repr)
pytestmark = pytest.mark.filterwarnings("error")


def rotor(scheme, turn=2 * np.pi, iterations=None):
    """Its cost is periodic in the angle, of which a full turn is `turn`."""
    ocp = control.Problem(final_time=1.0)
    angle, speed, torque = ocp.state("angle"), ocp.state("speed"), ocp.control("torque")
    ocp.set_der(angle, speed * turn / (2 * np.pi))
    ocp.set_der(speed, torque)
    error = 2 * np.pi * (angle - ocp.parameter("target", value=0)) / turn
    ocp.minimize(ocp.integral(20 * (1 - ca.cos(error)) + 0.1 * speed**2 + 0.01 * torque**2))
    return ocp.controller(scheme, iterations=iterations)


@both_schemes
@pytest.mark.parametrize("turn", [2 * np.pi, 360, 4096])
@pytest.mark.parametrize("turns", [0.49, -7.3])
def test_an_arm_on_its_target_stays_there(scheme, turn, turns):
    assert rotor(scheme, turn).step([turns * turn, 0], target=turns * turn) == pytest.approx(0, abs=1e-5)


@both_schemes
@pytest.mark.parametrize("turn", [2 * np.pi, 360, 1])
@pytest.mark.parametrize("iterations", [None, 1])
def test_a_wrapping_encoder_changes_no_move(scheme, turn, iterations):
    plain, wrapping = rotor(scheme, turn, iterations), rotor(scheme, turn, iterations)
    angle, speed = 0.45 * turn, 0.0
    for _ in range(10):
        (torque,) = plain.step([angle, speed], target=0.55 * turn)
        wrapped = (angle + turn / 2) % turn - turn / 2
        assert wrapping.step([wrapped, speed], target=0.55 * turn) == pytest.approx(torque, abs=0.05)
        angle += (0.1 * speed + 0.005 * torque) * turn / (2 * np.pi)
        speed += 0.1 * torque
    assert angle > turn / 2


def test_an_algebraic_follows_a_target_that_wraps():
    """The arm turns with its target at 1.5 rad/s, and their readings wrap at different steps."""
    ocp = control.Problem(final_time=1.0)
    angle, speed, error = ocp.state("angle"), ocp.control("speed"), ocp.algebraic("error")
    ocp.set_der(angle, speed)
    ocp.subject_to(error == angle - ocp.parameter("target", value=0))
    ocp.minimize(ocp.integral(10 * (1 - ca.cos(error)) + 0.01 * speed**2))
    controller, turned = ocp.controller(control.Radau(10)), 2.0
    for target in 2 + 0.15 * np.arange(15):
        reading, wanted = np.angle(np.exp(1j * np.array([turned, target])))
        (move,) = controller.step([reading], target=wanted)
        turned += 0.1 * move
        assert abs(move) < 1.6


@both_schemes
@pytest.mark.parametrize("iterations", [None, 1])
@pytest.mark.parametrize("wild", [1e30, -1e12, 800, 60])
def test_a_wild_reading_leaves_no_lasting_trace(scheme, iterations, wild):
    ocp = control.Problem(final_time=1.0)
    x, u = ocp.state("x"), ocp.control("u", lower=-1, upper=1)
    ocp.set_der(x, u + 1 - ca.exp(x))
    ocp.minimize(ocp.integral(x**2 + u**2))
    controller = ocp.controller(scheme, iterations=iterations)
    moves = [controller.step([state])[0] for state in (0.5, wild, *[0.5] * 6)]
    assert np.isfinite(moves).all() and moves[-1] == pytest.approx(moves[0], abs=1e-2)


@both_schemes
@pytest.mark.parametrize("size", [1, 1e-3, 1e3])
def test_an_empty_tank_is_filled(scheme, size):
    ocp = control.Problem(final_time=5.0)
    level, inflow = ocp.state("level", lower=0, guess=size), ocp.control("inflow", lower=0, upper=1)
    ocp.set_der(level, size * (inflow - 0.4 * ca.sqrt(level / size)))
    ocp.minimize(ocp.integral((level / size - 1) ** 2 + 1e-4 * inflow**2))
    controller = ocp.controller(scheme)
    for _ in range(3):
        assert controller.step([0.0]) == pytest.approx(1, abs=1e-5) and controller.stats()["success"]
    assert controller.step([size]) == pytest.approx(0.4, abs=1e-3)


@both_schemes
def test_a_parameter_at_which_the_model_is_nan_leaves_no_trace(scheme):
    def stated():
        ocp = control.Problem(final_time=1.0)
        x, u = ocp.state("x"), ocp.control("u", lower=-1, upper=1)
        ocp.set_der(x, u * ca.log(ocp.parameter("gain", value=3)))
        ocp.minimize(ocp.integral(x**2 + u**2))
        return ocp.controller(scheme)

    controller = stated()
    for _ in range(2):
        assert np.isfinite(controller.step([0.5], gain=-1)).all() and controller.stats()["fallback"]
        assert controller.step([0.5]) == pytest.approx(stated().step([0.5]), abs=1e-6)


# Each keeps x at 0.5 or below.
LIMITS = {
    "row": lambda ocp, x, u: 1e3 * x <= 500,
    "nonlinear": lambda ocp, x, u: ca.exp(x) <= np.exp(0.5),
    "with a control": lambda ocp, x, u: x + 0.01 * u <= 0.5,
    "final": lambda ocp, x, u: ocp.final(x) <= 0.5,
    "final equation": lambda ocp, x, u: ocp.final(x) == 0.5,
    "signal": lambda ocp, x, u: x <= ocp.signal("most", [0], [0.5], kind="hold"),
    "algebraic's bound": lambda ocp, x, u: ocp.algebraic("y", upper=1) == 2 * x,
    "algebraic's row": lambda ocp, x, u: [(y := ocp.algebraic("y")) + y**3 == 4 * x, y <= 1],
    "second algebraic": lambda ocp, x, u: [(y := ocp.algebraic("y")) == x, ocp.algebraic("z", lower=-1) == -2 * y],
}


def limited(name, scheme, iterations=None):
    ocp = control.Problem(final_time=1.0)
    x, u = ocp.state("x"), ocp.control("u", lower=-1, upper=1)
    ocp.set_der(x, u)
    ocp.subject_to(LIMITS[name](ocp, x, u))
    ocp.minimize(ocp.integral((x - 3) ** 2 + 0.01 * u**2))
    return ocp.controller(scheme, iterations=iterations)


@both_schemes
@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_that_cannot_be_met_is_regained_at_full_effort(name, scheme):
    if "algebraic" in name and isinstance(scheme, control.Shooting):
        scheme = control.Radau(10, 2)
    controller = limited(name, scheme)
    controller.step([0.4])
    for state in (2.0, 1.9, 1.8):
        assert controller.step([state]) == pytest.approx(-1, abs=1e-3)
        assert controller.stats()["infeasible"] and not controller.stats()["fallback"]
    controller.step([0.4])
    assert not controller.stats()["infeasible"]


@both_schemes
def test_the_real_time_iteration_regains_a_limit_too(scheme):
    controller, state = limited("row", scheme, iterations=1), 0.4
    for k in range(25):
        state += 1.0 * (k == 3)
        state += 0.1 * controller.step([state])[0]
    assert state == pytest.approx(0.5, abs=1e-3)


def test_limits_on_controls_alone_are_not_relaxed():
    ocp = control.Problem(final_time=1.0)
    x, u = ocp.state("x", upper=0), ocp.control("u")
    ocp.set_der(x, u)
    ocp.subject_to([ocp.algebraic("power", lower=-2) == 4 * u, ocp.der(u) >= -3])
    ocp.minimize(ocp.integral(u**2))
    controller = ocp.controller(control.Radau(10))
    np.testing.assert_allclose([controller.step([5])[0] for _ in range(2)], [-0.3, -0.5], atol=1e-4)

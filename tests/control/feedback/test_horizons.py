"""Uneven meshes and the real-time iteration. The random closed loops check the moves on uneven meshes."""

import copy
import pickle

import casadi as ca
import numpy as np
import pytest

from casppd import control

both_schemes = pytest.mark.parametrize("scheme", [control.Shooting, control.Radau])
pytestmark = pytest.mark.filterwarnings("error")


def regulator(length, is_discrete=False):
    ocp = control.Problem(final_time=length)
    x, u = ocp.state("x"), ocp.control("u")
    if is_discrete:
        ocp.set_next(x, x + 0.1 * u)
    else:
        ocp.set_der(x, u * ca.sqrt(ocp.parameter("gain", value=1)))
    ocp.minimize(ocp.integral(x**2 + u**2))
    return ocp


@both_schemes
def test_a_few_growing_intervals_give_a_long_horizon(scheme):
    """Without an end, the best law is u = -x, whose mean over the first interval is 0.95 of that."""
    controller = regulator(6.4).controller(scheme([0, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4]))
    assert controller.step([1.0]) == pytest.approx(-0.95, abs=0.02)


@both_schemes
def test_a_fallback_follows_an_uneven_plan_in_time(scheme):
    controller = regulator(0.7).controller(scheme([0, 0.1, 0.4, 0.7]))
    controller.step([1.0], time=0)
    planned = controller.plan.value("u", [0.15, 0.25, 0.45, 0.65])
    followed = [controller.step([1.0], time=time, gain=-1)[0] for time in (0.1, 0.2, 0.4, 2.0)]
    np.testing.assert_allclose(followed, planned, atol=1e-9)
    assert controller.stats()["plan_age"] == 4 and planned[1] != pytest.approx(planned[2])


def test_a_discrete_model_needs_whole_sampling_times():
    with pytest.raises(ValueError, match="interval 1 is 1.5 times as long as the first"):
        regulator(0.25, is_discrete=True).controller(control.Shooting([0, 0.1, 0.25]))


def pendulum(scheme, iterations, most_rate=np.inf):
    ocp = control.Problem(final_time=2.0)
    angle, speed, torque = ocp.state("angle"), ocp.state("speed", lower=-1.5), ocp.control("torque", lower=-9, upper=9)
    ocp.set_der(angle, speed)
    ocp.set_der(speed, 10 * ca.sin(angle) + torque)
    if most_rate < np.inf:
        ocp.subject_to(ca.Opti.bounded(-most_rate, ocp.der(torque), most_rate))
    ocp.minimize(ocp.integral(10 * angle**2 + 0.1 * speed**2 + 0.01 * torque**2))
    return ocp.controller(scheme(20), iterations=iterations)


def balance(controller):
    """The cost of a disturbed loop, and each step's torque and statistics."""
    random, state, cost, torques, stats = np.random.default_rng(0), np.array([0.5, 0.0]), 0.0, [], []
    for _ in range(25):
        (torque,) = controller.step(state)
        torques.append(torque)
        stats.append(controller.stats())
        for _ in range(10):
            state = state + 0.01 * np.array([state[1], 10 * np.sin(state[0]) + torque])
            cost += 0.01 * (10 * state[0] ** 2 + 0.1 * state[1] ** 2 + 0.01 * torque**2)
        state += random.normal(0, 0.03, 2)
    return cost, np.array(torques), stats


@both_schemes
@pytest.mark.parametrize("iterations", [1, 2])
def test_the_real_time_iteration_follows_its_plan(scheme, iterations):
    cost, torques, stats = balance(pendulum(scheme, iterations, most_rate=60))
    counts = [each["iter_count"] for each in stats]
    assert stats[0]["success"] and counts[0] > iterations == max(counts[1:])
    assert not any(each["fallback"] or each["plan_age"] for each in stats)
    assert np.abs(torques).max() <= 9 and np.abs(np.diff(torques)).max() <= 6 + 1e-6
    assert cost == pytest.approx(balance(pendulum(scheme, None, most_rate=60))[0], rel=0.05)


def test_copies_keep_the_budget_and_a_reset_lifts_it_for_one_step():
    controller = pendulum(control.Shooting, 1)
    controller.step([0.5, 0])
    copies = pickle.loads(pickle.dumps(controller)), copy.deepcopy(controller)
    move = controller.step([0.4, -0.5])
    for each in copies:
        assert each.step([0.4, -0.5]) == pytest.approx(move, abs=1e-9) and each.stats()["iter_count"] == 1
    controller.reset()
    controller.step([0.5, 0])
    assert controller.stats()["success"]

import itertools
import pickle

import casadi as ca
import numpy as np
import pytest

from casppd import control

N, H = 10, 0.1


def tracker(**bounds):
    ocp = control.Problem(N * H)
    x, u = ocp.state("x", nominal=3, **bounds), ocp.control("u", lower=-4, upper=4, nominal=2)
    reference = ocp.parameter("reference", value=0.5)
    ocp.set_der(x, u)
    ocp.minimize(ocp.integral((x - reference) ** 2 + 0.1 * u**2) + ocp.final((x - reference) ** 2))
    return ocp, x


def dense_plan(start, reference):
    """Least squares on the exact integrals of x = x_k + u_k t."""
    reference = np.broadcast_to(reference, N + 1)
    to_nodes = H * np.tri(N + 1, N, -1)
    rows = [np.sqrt(H) * (to_nodes[:-1] + H / 2 * np.eye(N)), np.sqrt(0.1 * H + H**3 / 12) * np.eye(N), to_nodes[-1:]]
    wanted = np.concatenate((np.sqrt(H) * (reference[:-1] - start), np.zeros(N), reference[-1:] - start))
    return np.linalg.lstsq(np.vstack(rows), wanted, rcond=None)[0]


def test_closed_loop_follows_a_reference_that_varies():
    controller, x = tracker()[0].controller(control.Shooting(N)), np.array([0.2])
    for k in range(8):
        reference = np.sin(H * (k + np.arange(N + 1)))
        u = controller.step(x, reference=reference)
        assert u.shape == (1,) and u[0] == pytest.approx(dense_plan(x[0], reference)[0], abs=1e-6)
        x = x + H * u
    assert controller.stats()["success"] and not controller.stats()["fallback"]
    assert controller.step([0.0])[0] == pytest.approx(dense_plan(0, 0.5)[0], abs=1e-6)


def test_radau_plans_as_shooting_does():
    u = tracker()[0].controller(control.Radau(N)).step([0.0], reference=1)
    assert u[0] == pytest.approx(dense_plan(0, 1)[0], rel=1e-2)


def test_after_failed_steps_it_follows_its_last_good_plan_and_recovers(monkeypatch):
    monkeypatch.setattr("casppd.control.feedback.relaxation.Relaxation.solve", lambda *arguments: None)
    controller, plan = tracker(upper=1)[0].controller(control.Shooting(N)), dense_plan(0, 0.5)
    controller.step([0.0])
    for age in (1, 2):
        assert controller.step([5.0])[0] == pytest.approx(plan[age], abs=1e-6)
        stats = controller.stats()
        assert stats["fallback"] and not stats["success"] and stats["plan_age"] == age
    assert controller.step([0.0])[0] == pytest.approx(plan[0], abs=1e-6) and controller.stats()["plan_age"] == 0


def test_a_late_step_follows_the_plan(monkeypatch):
    controller = tracker()[0].controller(control.Shooting(N), deadline=1000.0)
    controller.step([0.0])
    monkeypatch.setattr("casppd.control.feedback.controller.perf_counter", itertools.count(0.0, 2000.0).__next__)
    assert controller.step([0.3])[0] == pytest.approx(dense_plan(0, 0.5)[1], abs=1e-6)
    assert controller.stats()["late"] and controller.stats()["fallback"]


def test_the_deadline_stops_the_solver():
    controller = tracker()[0].controller(control.Shooting(N), deadline=1e-9)
    assert abs(controller.step([0.0])[0]) <= 4
    assert controller.stats()["return_status"] == "Maximum_WallTime_Exceeded"


def test_one_step_may_have_a_deadline_of_its_own():
    controller, plan = tracker()[0].controller(control.Shooting(N)), dense_plan(0, 0.5)
    controller.step([0.0])
    assert controller.step([0.3], deadline=1e-9)[0] == pytest.approx(plan[1], abs=1e-6) and controller.stats()["late"]
    assert controller.step([0.0])[0] == pytest.approx(plan[0], abs=1e-6) and controller.stats()["success"]


def test_bad_input_is_named_and_leaves_it_usable():
    ocp, x = tracker()
    controller = ocp.controller(control.Shooting(N))
    for state, parameters, words in [
        ([np.nan], {}, "state 'x' of phase 'first', is NaN"),
        ([1, 2], {}, "2 entries"),
        ([0], {"target": 1}, "no parameter 'target'"),
        ([0], {"reference": np.ones(4)}, "parameter 'reference' has shape"),
        ([0], {"reference": np.nan}, "parameter 'reference' must be finite"),
    ]:
        with pytest.raises(ValueError, match=words):
            controller.step(state, **parameters)
    assert controller.step([0.0])[0] == pytest.approx(dense_plan(0, 0.5)[0], abs=1e-6)
    with pytest.raises(ValueError, match="iterations"):
        ocp.controller(control.Shooting(N), iterations=0)
    ocp.subject_to(ocp.initial(x) == 0)
    with pytest.raises(ValueError, match=r"remove the condition on initial\(x\)"):
        ocp.controller(control.Shooting(N))


def follower(scheme, limit=None):
    """x' = u follows the time, or else a signal."""
    ocp = control.Problem(final_time=1.0)
    x, u = ocp.state("x"), ocp.control("u", guess=0.25)
    ocp.set_der(x, u)
    ocp.minimize(ocp.integral((x - ocp.signal("goal", [0, 100], [0, 100])) ** 2) + ocp.final((x - ocp.t) ** 2))
    if limit:
        ocp.subject_to(ca.Opti.bounded(-limit, ocp.der(u), limit))
    return ocp.controller(scheme)


@pytest.mark.parametrize("scheme", [control.Shooting(10), control.Radau(10)], ids=repr)
def test_time_and_signals_are_read_from_now(scheme):
    controller = follower(scheme)
    assert controller.step({"x": 40}, time=40) == pytest.approx(1)
    assert controller.plan.value("x", 40.75) == pytest.approx(40.75) and controller.plan.objective < 1e-12
    with pytest.warns(UserWarning, match="signal 'goal' is given from t = 0 to 100"):
        controller.step([99.5], time=99.5)


@pytest.mark.parametrize("scheme", [control.Shooting(10), control.Radau(10)], ids=repr)
def test_a_rate_limit_starts_from_the_last_move(scheme):
    controller = follower(scheme, limit=2)
    np.testing.assert_allclose([controller.step([-50])[0] for _ in range(2)], [0.45, 0.65], atol=1e-6)
    assert (pickle.loads(pickle.dumps(controller)).step([-40]) == controller.step([-40])).all()
    controller.reset(controls=[-3])
    assert controller.plan is None and controller.step([-50]) == pytest.approx(-2.8)


def test_an_infeasible_step_violates_the_limit_least():
    controller = tracker(upper=1)[0].controller(control.Shooting(N))
    assert controller.step([5.0])[0] == pytest.approx(-4, abs=1e-5)
    stats = controller.stats()
    assert stats["infeasible"] and not stats["success"] and not stats["fallback"]


def test_a_plant_too_stiff_for_shooting_warns():
    ocp = control.Problem()
    ocp.set_der(x := ocp.state("x"), 1e3 * (ocp.control("u") - x))
    with pytest.warns(UserWarning, match="too stiff"):
        ocp.controller(control.Shooting(3)).step([1])

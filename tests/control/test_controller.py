import itertools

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


def test_radau_holds_the_mean_of_the_first_interval():
    u = tracker()[0].controller(control.Radau(N)).step([0.0], reference=1)
    assert u[0] == pytest.approx(dense_plan(0, 1)[0], rel=1e-2)


def test_after_failed_steps_it_follows_its_last_good_plan_and_recovers():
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
    with pytest.raises(ValueError, match="equal intervals"):
        ocp.controller(control.Shooting([0, 1, 3]))
    ocp.subject_to(ocp.initial(x) == 0)
    with pytest.raises(ValueError, match=r"remove the condition on initial\(x\)"):
        ocp.controller(control.Shooting(N))

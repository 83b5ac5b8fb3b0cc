"""The moving-horizon estimator against the Kalman filter."""

import pickle

import casadi as ca
import numpy as np
import pytest
import scipy.linalg

from casppd import control

RATES = np.array([[0, 1, 0, 0], [-2, -0.3, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0]])  # of place, speed, bias and force
STEP = scipy.linalg.expm(0.1 * RATES)[:3]
SEEN, NOISE = np.array([[1.0, 0, 0], [0.5, 1, 0]]), np.array([[0.04, 0.01], [0.01, 0.09]])
SCHEMES = {
    "radau": lambda n: control.Radau(n, 4),
    "shooting": lambda n: control.Shooting(n, 6),
    "discrete": control.Shooting,
}


def estimator_of(kind, window, process_noise, lower=-np.inf):
    ocp = control.Problem(final_time=0.1 * window)
    x, bias, u = ocp.state("x", 2, nominal=[2, 5], lower=lower), ocp.variable("bias", nominal=3), ocp.control("u")
    if kind == "discrete":
        ocp.set_next(x, ca.DM(STEP[:2]) @ ca.vertcat(x, bias, u))
    else:
        ocp.set_der(x, ca.DM(RATES[:2]) @ ca.vertcat(x, bias, u))
    return ocp.estimator(
        SCHEMES[kind](window), ca.DM(SEEN[:, :2]) @ x, NOISE, process_noise, prior=([1, 0, 0.2], [1, 2, 0.5])
    )


@pytest.mark.parametrize("process_noise", [[1e-3, 1e-2], [0, 1e-2], [0, 0]])
@pytest.mark.parametrize("window", [1, 4])
@pytest.mark.parametrize("kind", SCHEMES)
def test_it_equals_the_kalman_filter(kind, window, process_noise):
    estimator, random = estimator_of(kind, window, process_noise), np.random.default_rng(0)
    mean, spread = np.array([1, 0, 0.2]), np.diag([1, 2, 0.5])
    for k in range(14):
        measurement, force = random.normal(size=2), random.normal(size=1)
        measurement[random.random(2) < 0.25] = np.nan
        if k:
            mean, spread = (
                STEP @ np.r_[mean, force],
                STEP[:, :3] @ spread @ STEP[:, :3].T + np.diag([*process_noise, 0]),
            )
        has = ~np.isnan(measurement)
        gain = spread @ SEEN[has].T @ np.linalg.inv(SEEN[has] @ spread @ SEEN[has].T + NOISE[np.ix_(has, has)])
        mean, spread = mean + gain @ (measurement[has] - SEEN[has] @ mean), spread - gain @ SEEN[has] @ spread
        estimator = pickle.loads(pickle.dumps(estimator)) if k in (2, 9) else estimator
        np.testing.assert_allclose([*estimator.step(measurement, force), estimator.value("bias")], mean, atol=1e-6)


def test_bounds_hold():
    estimator = estimator_of("radau", 3, 1e-2, lower=[0, -np.inf])
    places = [estimator.step([-1, 0], [0])[0] for _ in range(8)]
    np.testing.assert_allclose(places, 0, atol=1e-6)
    assert min(places) >= 0


def test_a_nonlinear_rate_is_found_through_an_algebraic_equation():
    ocp = control.Problem(final_time=0.5)
    x, rate, loss = ocp.state("x"), ocp.variable("rate"), ocp.algebraic("loss")
    ocp.set_der(x, -loss)
    ocp.subject_to(loss == rate * x**2)
    estimator = ocp.estimator(control.Radau(5), x, 1e-8, 0, prior=([1.5, 1], 1))
    for t in 0.1 * np.arange(15):
        estimator.step(2 / (1 + 2 * 0.7 * t))
    np.testing.assert_allclose(estimator.value([rate, loss]), [0.7, 0.7 * (2 / (1 + 1.4 * t)) ** 2], rtol=1e-3)


def test_bad_covariances_are_named():
    with pytest.raises(ValueError, match="process_noise must be a symmetric positive semidefinite"):
        estimator_of("radau", 2, [[1, 2], [2, 1]])

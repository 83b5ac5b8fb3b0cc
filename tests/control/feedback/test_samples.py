"""The estimator with samples as plants give them: late, wrapped, missing, bad, or from a tank that has run dry."""

import gc
import pickle
import tracemalloc

import casadi as ca
import numpy as np
import pytest

from casppd import control

both_schemes = pytest.mark.parametrize("scheme", [control.Shooting(4), control.Radau(4)], ids=repr)
pytestmark = pytest.mark.filterwarnings("error")


def coasting(scheme, measured=lambda x: x, start=0.0, noise=1e-4, **options):
    """A place, and its constant speed. An interval is 0.1."""
    ocp = control.Problem(final_time=0.4)
    x, v = ocp.state("x"), ocp.state("v")
    ocp.set_der(x, v + ca.log(ocp.parameter("gain", value=1)))
    ocp.set_der(v, 0)
    return ocp.estimator(scheme, measured(x), noise, [0, 1e-4], ([start, 0], [1, 10]), **options)


@both_schemes
@pytest.mark.parametrize("origin", [0, 1.7e9])
def test_samples_may_have_any_spacing(scheme, origin):
    estimator = coasting(scheme)
    for time in (0, 0.1, 0.101, 0.35, 0.4, 1.9, 2.0, 50.0, 50.25):
        estimate = estimator.step(2 * time, time=origin + time)
    np.testing.assert_allclose(estimate, [100.5, 2], atol=1e-3)


@both_schemes
def test_the_process_noise_grows_with_the_time_that_has_passed(scheme):
    ocp = control.Problem(final_time=0.4)
    x = ocp.state("x")
    ocp.set_der(x, 0)
    estimator = ocp.estimator(scheme, x, 1, 0.5, ([0], [2]))
    assert estimator.covariance() == pytest.approx(2)
    for time in (0, 0.02, 0.7, 30):
        estimator.step(np.nan, time=time)
        assert estimator.covariance() == pytest.approx(2 + 0.5 * time / 0.1)


CLOCKS = {
    "repeats once": [0, 0.1, 0.1, 0.3, 0.4],
    "stands still": [0, 0.1, 0.1, 0.1, 0.1],
    "is wrong once": [0, 0.1, -1e9, 0.3, 0.4],
    "is set back": [0, 0.1, -3.4, -3.3, -3.2],
    "is set back by an interval": [0, 0.1, 0.1, 0.2, 0.3],
}


@pytest.mark.parametrize("name", CLOCKS)
def test_a_time_that_does_not_advance_counts_as_one_interval(name):
    estimator = coasting(control.Shooting(4))
    with pytest.warns(UserWarning, match="no later than the last sample's 0.1"):
        for k, time in enumerate(CLOCKS[name]):
            estimate = estimator.step(0.2 * k, time=time)
            estimator = pickle.loads(pickle.dumps(estimator)) if k == 2 else estimator
    np.testing.assert_allclose(estimate, [0.8, 2], atol=1e-2)


@pytest.mark.parametrize(
    "missing",
    [np.ma.array([9.0, 0.5], mask=[True, False]), [np.ma.masked, 0.5], np.ma.array([np.inf, 0.5], mask=[True, False])],
)
def test_a_masked_entry_is_missing(missing):
    masked, plain = (coasting(control.Shooting(4), lambda x: [x, 2 * x]) for _ in range(2))
    np.testing.assert_array_equal(masked.step(missing), plain.step([np.nan, 0.5]))


def wrapped(angle, period=2 * np.pi):
    return (angle + period / 2) % period - period / 2


def bearing(x):
    return ca.atan2(ca.sin(x), ca.cos(x))


COMPASSES = {
    "given": (lambda x: x, wrapped, {"periods": 2 * np.pi}),
    "degrees": (lambda x: x * 180 / np.pi, lambda x: np.degrees(x) % 360, {"periods": [360]}),
    "one of two": (lambda x: [x, 0.1 * x], lambda x: [wrapped(x), 0.1 * x], {"periods": [2 * np.pi, 0]}),
    "atan2": (bearing, wrapped, {}),
    "atan2 less a heading": (lambda x: bearing(x) - 1, lambda x: wrapped(x - 1), {}),
    "atan2 in degrees": (lambda x: bearing(x) * 180 / np.pi, lambda x: np.degrees(x) % 360, {}),
}


@both_schemes
@pytest.mark.parametrize("name", COMPASSES)
def test_residuals_are_taken_the_short_way_round(name, scheme):
    measured, reading, options = COMPASSES[name]
    estimator = coasting(scheme, measured, start=2.5, **options)
    angles = 2.5 + 0.4 * np.arange(20)
    estimates = np.array([estimator.step(reading(angle)) for angle in angles])
    np.testing.assert_allclose(estimates[:, 0], angles, atol=1e-2)


@pytest.mark.parametrize("periods", [-1, np.nan, [1, 2]])
def test_bad_periods_are_named(periods):
    with pytest.raises(ValueError, match="periods"):
        coasting(control.Shooting(4), periods=periods)


@both_schemes
@pytest.mark.parametrize("bad", [0, 1, 6])
def test_a_sample_at_which_the_model_is_nan_is_got_over(scheme, bad):
    estimator = coasting(scheme)
    for k in range(12):
        if k == bad > 0:
            with pytest.warns(UserWarning, match="cannot be fitted"):
                estimate = estimator.step(0.2 * k, gain=-1)
        else:
            estimate = estimator.step(0.2 * k, gain=-1 if k == bad else 1)
        assert np.isfinite(estimate).all() and np.isfinite(estimator.covariance()).all()
    np.testing.assert_allclose(estimate, [2.2, 2], atol=1e-2)


@both_schemes
@pytest.mark.parametrize("outlier", [-1e30, 1e300])
def test_a_measurement_that_cannot_be_fitted_counts_as_missing(scheme, outlier):
    estimator = coasting(scheme)
    with pytest.warns(UserWarning, match="The sample at t = 0.5 cannot be fitted"):
        estimates = [estimator.step(outlier if k == 5 else 0.2 * k) for k in range(10)]
    np.testing.assert_allclose(estimates[-1], [1.8, 2], atol=1e-2)


def test_a_wild_measurement_that_can_be_fitted_warns():
    estimator = coasting(control.Shooting(4))
    for k in range(5):
        estimator.step(0.2 * k)
    with pytest.warns(UserWarning, match=r"sample at t = 0.5, the measurements are .*e\+05 standard deviations"):
        estimator.step(-9999)


@both_schemes
@pytest.mark.parametrize("size", [1, 1e-3, 1e3])
def test_a_tank_may_run_dry_and_be_filled_again(scheme, size):
    ocp = control.Problem(final_time=2.0)
    level, inflow = ocp.state("level", lower=0, guess=size), ocp.control("inflow")
    ocp.set_der(level, size * (inflow - 0.5 * ca.sqrt(level / size)))
    estimator = ocp.estimator(scheme, level / size, 1e-4, 1e-5 * size**2, ([size], [size**2]))
    true, acted = 1.0, 0.0
    for k in range(24):
        assert estimator.step(true, [acted]) / size == pytest.approx(true, abs=1e-2) and estimator.stats()["success"]
        acted = 0.5 * (k >= 16)
        for _ in range(500):
            true = max(0.0, true + 1e-3 * (acted - 0.5 * np.sqrt(true)))


def lag(scheme):
    """Its rate is guessed as 1, at which one Runge-Kutta step is accurate."""
    ocp = control.Problem(final_time=0.4)
    x, u, rate = ocp.state("x"), ocp.control("u"), ocp.variable("rate", lower=0, guess=1)
    ocp.set_der(x, rate * (u - x))
    return ocp.estimator(scheme, x, 1e-6, 1e-8, ([0, 1], [1e-6, 1e4]))


@both_schemes
@pytest.mark.parametrize("rate", [15, 35])
def test_the_steps_are_refined_for_the_estimate(scheme, rate):
    estimator, x, u = lag(scheme), 0.0, 0.0
    for k in range(15):
        estimator.step(x, [u])
        u = (-1.0) ** k
        x = u + (x - u) * np.exp(-0.1 * rate)
    assert estimator.value("rate") == pytest.approx(rate, rel=1e-2)


def test_a_model_too_stiff_for_any_refinement_warns():
    ocp = control.Problem(final_time=0.4)
    x = ocp.state("x")
    ocp.set_der(x, -4000 * x)
    estimator = ocp.estimator(control.Shooting(4), x, 1e-4, 1e-4, ([1], [1]))
    with pytest.warns(UserWarning, match="Use control.Radau"):
        estimator.step(1.0)
        estimator.step(0.0)


def test_an_estimator_refuses_an_uneven_mesh():
    with pytest.raises(ValueError, match="give each sample its time"):
        coasting(control.Shooting([0, 1, 3]))


@pytest.mark.machine_code
def test_memory_stays_level_in_a_loop():
    ocp = control.Problem(final_time=0.3)
    x, u = ocp.state("x", upper=1), ocp.control("u", lower=-1, upper=1)
    ocp.set_der(x, u)
    ocp.minimize(ocp.integral((x - ocp.signal("goal", [0], [1], kind="hold")) ** 2 + u**2))
    controller, random = ocp.controller(control.Shooting(3)), np.random.default_rng(0)
    estimator = ocp.estimator(control.Shooting(3), x * np.ones(20), np.eye(20) + 0.1, 1, ([0], [1]))

    def run(times):
        for time in times:
            sample = np.where(random.random(20) < 0.3, np.nan, random.normal(1))
            controller.step(estimator.step(sample, [0], time=time), time=time)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    times = np.tile([0.1, 0.03, 0.2, 0.45], 60).cumsum()
    run(times[:40])
    tracemalloc.start()
    try:
        before, after = run(times[40:120]), run(times[120:])
    finally:
        tracemalloc.stop()
    assert (after - before) / 120 < 250  # bytes a step, which is less than one measurement takes

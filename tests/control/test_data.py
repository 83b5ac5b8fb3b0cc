"""Signals, samples, and expressions that depend on time alone."""

import warnings

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET

from casppd import control

PRICES = np.array([0.21, 0.28, 0.37, 0.08, 0.16, 0.11])
SCHEMES = [control.Radau(5), control.Shooting(6), control.Adaptive()]


def storage(price_of, start=0.0):
    """The best power is (mean price - price) / 0.02."""
    ocp = control.Problem(final_time=start + 6, initial_time=start)
    energy, power, price = ocp.state("energy"), ocp.control("power"), price_of(ocp)
    ocp.set_der(energy, power)
    ocp.subject_to([ocp.initial(energy) == 0, ocp.final(energy) == 0])
    ocp.minimize(ocp.integral(price * power + 0.01 * power**2))
    return ocp


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("start", [0.0, 100.0])
@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_a_held_signal_is_read_inside_each_element(scheme, start):
    ocp = storage(lambda ocp: ocp.signal("price", start + np.arange(6), PRICES, "hold"), start)
    found = ocp.solve(scheme, opts=QUIET).value(["power", "price"], start + np.arange(6) + 0.5)
    np.testing.assert_allclose(found, [(PRICES.mean() - PRICES) / 0.02, PRICES], atol=1e-6)


def test_new_values_reach_a_transcription_but_no_earlier_solution():
    ocp = storage(lambda ocp: ocp.signal("price", np.arange(6), PRICES, "hold"))
    transcription = ocp.transcribe(control.Radau(6))
    first = transcription.solve(opts=QUIET)
    ocp.set_value("price", 2 * PRICES)
    assert transcription.solve(opts=QUIET).objective == pytest.approx(4 * first.objective)
    assert first.objective == pytest.approx(-25 * 6 * PRICES.var())


@pytest.mark.parametrize(("kind", "end"), [("linear", 1.5), ("cubic", 3**0.5), ("hold", 2.5)])
@pytest.mark.machine_code
def test_a_signal_under_a_free_final_time(kind, end):
    ocp = control.Problem(final_time=(0.1, 1.2, 3))
    x, speed = ocp.state("x"), ocp.signal("speed", [0, 1, 2, 3], [0, 1, 4, 9], kind)
    ocp.set_der(x, speed)
    ocp.subject_to([ocp.initial(x) == 0, ocp.final(x) == {"linear": 1.375, "cubic": 3**0.5, "hold": 3.0}[kind]])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert ocp.solve(control.Radau(200), opts=QUIET).final_time == pytest.approx(end, rel=3e-3)


DOSES = {
    "if_else": lambda t: ca.if_else(ca.logic_and(t >= 8, t < 8 + 1e-4), 1e4, 0),
    "pulse": lambda t: ca.exp(-(((t - 8.1) / 0.005) ** 2)) / 0.005 / np.pi**0.5,
    "table": lambda t: ca.interpolant("dose", "linear", [[0, 8.09, 8.1, 8.11, 24]], [0, 0, 100, 0, 0])(t),
}


@pytest.mark.parametrize("name", DOSES)
def test_a_narrow_dose_is_found_or_warned_of(name):
    ocp = control.Problem(final_time=24.0)
    total = ocp.state("total")
    ocp.set_der(total, DOSES[name](ocp.t))
    ocp.subject_to(ocp.initial(total) == 0)
    assert ocp.solve(control.Adaptive(), opts=QUIET).value(total, 24) == pytest.approx(1, rel=1e-5)
    with pytest.warns(UserWarning, match="mesh"):
        coarse = ocp.solve(control.Radau(5), opts=QUIET)
    assert coarse.error > 0.1 and coarse.simulate().value(total, 24) == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(
    "price_of",
    [
        lambda ocp: ocp.signal("price", [0, 4], [1, 2]),
        lambda ocp: ca.interpolant("price", "linear", [[0, 4]], [1, 2])(ocp.t),
    ],
)
def test_a_table_that_ends_too_soon_warns(price_of):
    with pytest.warns(UserWarning, match="'price'.* to 4"):
        storage(price_of).solve(control.Radau(6), opts=QUIET)


@pytest.mark.parametrize("scheme", [control.Radau(20), control.Shooting(20, 2), control.Adaptive()], ids=repr)
def test_a_fit_to_many_samples(scheme):
    ocp, times = control.Problem(final_time=2.0), np.linspace(0, 2, 1000)
    x, rate = ocp.state("x", guess=1), ocp.variable("rate", guess=1)
    ocp.set_der(x, -rate * x)
    ocp.minimize(ca.sumsqr(ocp.at(x, times) - 3 * np.exp(-0.7 * times)[None, :]))
    solution = ocp.solve(scheme, opts=QUIET)
    np.testing.assert_allclose([solution.value("rate"), solution.value(x, 0)], [0.7, 3], rtol=1e-5)
    assert solution.objective < 1e-8


def test_waypoints():
    ocp = control.Problem(final_time=2.0)
    x, u = ocp.state("x", 2), ocp.control("u", 2)
    ocp.set_der(x, u)
    ocp.subject_to(ocp.at(x, [0, 1, 2]) == np.array([[0, 1, 1], [0, 0, 2]]))
    ocp.minimize(ocp.integral(ca.sumsqr(u)))
    assert ocp.solve(control.Radau(4), opts=QUIET).objective == pytest.approx(5)
    with pytest.raises(ValueError, match="from 0 to 2, but have 3"):
        ocp.at(x, [1, 3])

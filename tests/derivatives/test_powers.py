"""0**n has the derivative 0 in n, on every route of evaluation."""

import casadi as ca
import numpy as np
import pytest
from helpers import flat, ppd

DOSES = np.array([0, 0.1, 0.3, 1, 3, 10, 30])
EFFECTS = 80 * DOSES**1.4 / (2**1.4 + DOSES**1.4)


def hill(x, dose):
    return x[0] * dose ** x[2] / (x[1] ** x[2] + dose ** x[2])


def plain(x, doses):
    return hill(x, doses)


def called(kind, mapped):
    def model(x, doses):
        y, dose = kind.sym("y", 3), kind.sym("dose")
        one = ca.Function("one", [y, dose], [hill(y, dose)])
        return one.map(len(DOSES))(x, doses.T).T if mapped else ca.vertcat(*(one(x, d) for d in ca.vertsplit(doses)))

    return model


def nested(x, doses):
    """The same function, with a power in the exponent of another."""
    return hill(ca.vertcat(x[:2], (x[2] ** (1 / x[1])) ** x[1]), doses)


def of_a_ratio(x, doses):
    """Here the base depends on an unknown, though at the dose zero it does not change with that."""
    return x[0] - x[0] / (1 + (doses / x[1]) ** x[2])


def beside_a_table(x, doses):
    """Which cannot be expanded."""
    grid = np.linspace(0, 200, 9)
    return hill(ca.vertcat(ca.interpolant("same", "bspline", [grid], grid)(x[0]), x[1:]), doses)


MODELS = [
    (ca.SX, plain), (ca.MX, plain), (ca.MX, called(ca.SX, False)), (ca.MX, called(ca.MX, False)),
    (ca.MX, called(ca.SX, True)), (ca.MX, nested), (ca.MX, beside_a_table), (ca.SX, of_a_ratio),
    (ca.MX, of_a_ratio),
]  # fmt: skip


@pytest.mark.parametrize("evaluation", ["auto", "patterns", "casadi"])
@pytest.mark.parametrize("are_parameters", [False, True])
@pytest.mark.parametrize(("kind", "model"), MODELS)
def test_a_fit_with_a_control_group(kind, model, are_parameters, evaluation):
    x, p = kind.sym("x", 3), kind.sym("p", len(DOSES))
    effects = model(x, p if are_parameters else kind(DOSES))
    solver = ppd({"x": x, "p": p, "f": ca.sumsqr(effects - EFFECTS)}, evaluation=evaluation)
    result = solver(x0=[50, 1, 0.8], p=DOSES, lbx=0.1, ubx=150)
    assert solver.stats()["success"] and solver.stats()["iter_count"] < 40
    np.testing.assert_allclose(flat(result["x"]), [80, 2, 1.4], rtol=1e-6)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_a_call_in_a_model_that_cannot_be_written_out(kind):
    """The solution is the data's exponent 2.5, at which the power has two finite derivatives in its base."""
    n, dose = kind.sym("n"), kind.sym("dose")
    power = ca.Function("power", [n, dose], [dose**n])
    x, grid = ca.MX.sym("x"), np.linspace(0, 9, 9)
    effects = power(ca.interpolant("same", "bspline", [grid], grid)(x), ca.DM(DOSES[:5]).T).T
    solver = ppd({"x": x, "f": ca.sumsqr(effects - DOSES[:5] ** 2.5)}, evaluation="casadi")
    assert float(solver(x0=3, lbx=2.1, ubx=4)["x"]) == pytest.approx(2.5) and solver.stats()["success"]


def frozen_exponent(kind):
    base, exponent = kind.sym("base"), kind.sym("exponent")
    return ca.Function("power", [base, exponent], [base**exponent], {"is_diff_in": [True, False]})


def frozen_by_another_call(kind):
    base, exponent = kind.sym("base"), kind.sym("exponent")
    power = ca.Function("power", [base, exponent], [base**exponent])
    frozen = ca.Function("frozen", [exponent], [exponent], {"is_diff_in": [False]})
    return lambda a, n: power(a, frozen(n))


def frozen_in_a_map(kind):
    return lambda a, n: ca.sum2(frozen_exponent(kind).map(2)(a, n)) / 2


def frozen_by_a_jacobian(kind):
    base, exponent, out = kind.sym("base"), kind.sym("exponent"), kind.sym("out")
    slopes = [exponent * base ** (exponent - 1), kind(1, 1)]
    names = ["a", "n", "out_y"], ["jac_y_a", "jac_y_n"]
    jacobian = ca.Function("jac_power", [base, exponent, out], slopes, *names)
    options = {"custom_jacobian": jacobian, "jac_penalty": 0, "never_inline": True}
    return ca.Function("power", [base, exponent], [base**exponent], ["a", "n"], ["y"], options)


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("made", [frozen_exponent, frozen_by_another_call, frozen_in_a_map, frozen_by_a_jacobian])
def test_a_call_keeps_the_derivatives_that_the_user_chose(made, kind):
    """Without the power's derivative in it, the exponent goes to 2. Then a**2 - 4*a is least at a = 2."""
    x = ca.MX.sym("x", 2)
    solver = ppd({"x": x, "f": made(kind)(x[0], x[1]) - 4 * x[0] + (x[1] - 2) ** 2})
    np.testing.assert_allclose(flat(solver(x0=[1.5, 2.2], lbx=0.1, ubx=5)["x"]), [2, 2], rtol=1e-6)


def test_a_power_inside_an_integrator():
    """With the exponent 2, the state falls from 2 to 2/3."""
    y, n, x = ca.SX.sym("y"), ca.SX.sym("n"), ca.MX.sym("x")
    decay = ca.integrator("decay", "rk", {"x": y, "p": n, "ode": -(y**n)}, 0, 1)
    solver = ppd({"x": x, "f": (decay(x0=2, p=x)["xf"] - 2 / 3) ** 2})
    assert float(solver(x0=1.5, lbx=1.1, ubx=4)["x"]) == pytest.approx(2, rel=1e-4)


def test_a_power_is_no_kink():
    x = ca.SX.sym("x", 3)
    solver = ppd({"x": x, "f": ca.sumsqr(hill(x, ca.SX(DOSES)) - EFFECTS)}, evaluation="patterns", max_iter=1)
    solver(x0=1, lbx=0.1)
    assert "max_iter" in (message := solver.stats()["diagnosis"]["message"]) and "kinks" not in message


@pytest.mark.parametrize("evaluation", ["patterns", "casadi"])
@pytest.mark.parametrize(("exponent", "slope"), [(1.0, 1.0), (2.5, 0.0)])
def test_a_base_that_is_fixed_at_zero_keeps_its_own_slope(evaluation, exponent, slope):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    solver = ppd({"x": x, "p": p, "f": x[0] ** p + (x[1] - 1) ** 2}, evaluation=evaluation)
    result = solver(p=exponent, lbx=[0, -9], ubx=[0, 9])
    np.testing.assert_allclose(flat(ca.vertcat(result["lam_x"][0], result["lam_p"])), [-slope, 0])

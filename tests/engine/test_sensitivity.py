import casadi as ca
import numpy as np
import pytest
from helpers import flat, ppd

OUTPUTS = ("x", "f", "g", "lam_x", "lam_g", "lam_p")
AT = np.array([2.0, 0.7, 0.4, 1.5, 2.0, 0.6, 9.0, 0.3])


def solution_map(kind, redundant, **own):
    """From (p, an active and a fixed bound of x, an equality, an active, a simple and an idle row) to all outputs."""
    x, p = kind.sym("x", 6), kind.sym("p", 2)
    f = ca.sumsqr(x - ca.vertcat(p[0], 3, -1, p[1] ** 2, 2, 1)) + ca.sin(x[0] * x[3]) * p[1] + x[4] * x[2]
    rows = [x[0] + p[1] * x[3] + x[5], x[1] ** 2 + x[3] ** 2, 2 * x[4], ca.sum1(x)]
    given = ca.MX.sym("given", 8)
    lbg, ubg = [given[3], -ca.inf, -ca.inf, -ca.inf], [given[3], given[4], given[5], given[6]]
    if redundant:
        rows, lbg, ubg = [*rows, 3 * rows[0]], [*lbg, 3 * given[3]], [*ubg, 3 * given[3]]
    solver = ppd({"x": x, "p": p, "f": f, "g": ca.vertcat(*rows)}, tol=1e-11, **own)
    result = solver(
        x0=0.5, p=given[:2], lbg=ca.vertcat(*lbg), ubg=ca.vertcat(*ubg),
        lbx=ca.vertcat(-9, -9, given[2], -9, -ca.inf, given[7]), ubx=ca.vertcat(9, 9, 9, 9, ca.inf, given[7]),
    )  # fmt: skip
    if redundant:  # only this combination of the two rows' multipliers is determined
        result["lam_g"] = ca.vertcat(result["lam_g"][0] + 3 * result["lam_g"][4], result["lam_g"][1:4])
    return given, ca.vertcat(*(result[name] for name in OUTPUTS))


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(
    ("kind", "redundant", "own"),
    [
        (ca.SX, False, {}),
        (ca.MX, False, {}),
        (ca.SX, True, {}),
        (ca.SX, False, {"omega": 0.05, "rho": 0.1, "tau": 0.01}),
    ],
)
def test_jacobian_matches_finite_differences(kind, redundant, own, reverse):
    given, outputs = solution_map(kind, redundant, **own)
    function = ca.Function("solution", [given], [outputs])
    expected = np.column_stack([flat(function(AT + step) - function(AT - step)) / 2e-4 for step in 1e-4 * np.eye(8)])
    jacobian = ca.jacobian(outputs, given, {"allow_forward": not reverse, "allow_reverse": reverse})
    np.testing.assert_allclose(ca.Function("slope", [given], [jacobian])(AT).full(), expected, atol=1e-5)


def test_jacobian_through_factory():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    solver = ppd({"x": x, "p": p, "f": ca.sumsqr(x - ca.vertcat(p, p**2))})
    np.testing.assert_allclose(
        flat(solver.factory("slope", solver.name_in(), ["jac:x:p"])(p=3, lbx=-99, ubx=99)["jac_x_p"]), [1, 6]
    )


@pytest.mark.parametrize("weight", [1e-10, 1.0, 1e9])
@pytest.mark.parametrize("units", [[1, 1, 1], [1e6, 1e-4, 1], [1e-6, 1e5, 1e8]])
def test_sensitivities_do_not_depend_on_units(units, weight):
    """The third variable stays on its bound, and the first two share p equally."""
    x, p, target = ca.SX.sym("x", 3), ca.SX.sym("p"), ca.MX.sym("target")
    z = x / ca.DM(units)
    solver = ppd({"x": x, "p": p, "f": weight * (ca.sumsqr(z[:2]) + (z[2] - p) ** 2), "g": 1e5 * (z[0] + z[1] - p)})
    best = solver(x0=np.multiply(units, 0.5), p=target, lbg=0, ubg=0, ubx=[np.inf, np.inf, units[2]])["x"]
    slope = flat(ca.Function("slope", [target], [ca.jacobian(best, target)])(3))
    np.testing.assert_allclose(slope / units, [0.5, 0.5, 0], atol=1e-6)


@pytest.mark.parametrize(("inner", "outer"), [(False, False), (False, True), (True, False), (True, True)])
@pytest.mark.parametrize(("kind", "redundant", "own"), [(ca.SX, True, {}), (ca.MX, False, {"omega": 0.05, "rho": 0.1})])
def test_second_derivatives_match_differences_of_the_first(kind, redundant, own, inner, outer):
    def mode(reverse):
        return {"allow_forward": not reverse, "allow_reverse": reverse}

    given, outputs = solution_map(kind, redundant, **own)
    slope = ca.jacobian(ca.dot(ca.DM(np.cos(np.arange(outputs.numel()))), outputs), given, mode(inner))
    first = ca.Function("slope", [given], [slope])
    expected = np.column_stack([flat(first(AT + step) - first(AT - step)) / 2e-4 for step in 1e-4 * np.eye(8)])
    second = ca.Function("curvature", [given], [ca.jacobian(slope, given, mode(outer))])
    np.testing.assert_allclose(second(AT).full(), expected, atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_derivatives_of_any_order_and_of_a_maximum(sign):
    """The solution is the logarithm of p, and its multiplier is -sign / p^2."""
    x, p, q = ca.SX.sym("x"), ca.SX.sym("p"), ca.MX.sym("q")
    solver = ppd({"x": x, "p": p, "f": -sign * ca.exp(-x), "g": ca.exp(x) - p}, obj_scaling_factor=sign, tol=1e-12)
    result = solver(p=q, lbg=0)
    outputs, found = ca.vertcat(result["x"], result["lam_g"]), []
    for _ in range(3):
        outputs = ca.jacobian(outputs, q)
        found.append(flat(ca.Function("slope", [q], [outputs])(2)))
    np.testing.assert_allclose(found, np.array([[1 / 2, 1 / 4], [-1 / 4, -3 / 8], [1 / 4, 3 / 4]]) * [1, sign], 1e-6)


@pytest.mark.parametrize("at", [1.0, 0.0])
@pytest.mark.parametrize("form", ["simple", "general", "curved", "bound and row"])
def test_a_limit_written_as_two_inequalities_has_the_derivative_of_the_equality(form, at):
    """At zero, the limit does not push at all."""
    x, p, q = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.MX.sym("q")
    gap = {"general": x[0] + x[1] - p, "curved": ca.sinh(x[0] + x[1] - p)}.get(form, x[0] - p)
    solver = ppd({"x": x, "p": p, "f": ca.sumsqr(x), "g": ca.vertcat(gap, -3 * gap)})
    limits = {"ubg": [0, ca.inf], "lbx": ca.vertcat(q, -ca.inf)} if form == "bound and row" else {"ubg": 0}
    slope = ca.Function("slope", [q], [ca.jacobian(solver(p=q, **limits)["x"], q)])(at)
    np.testing.assert_allclose(flat(slope), [0.5, 0.5] if form in ("general", "curved") else [1, 0], atol=1e-6)


def test_a_narrow_range_is_no_equality():
    x, p, q = ca.SX.sym("x", 2), ca.SX.sym("p"), ca.MX.sym("q")
    gap = x[0] + x[1] - p
    solver = ppd({"x": x, "p": p, "f": ca.sumsqr(x), "g": ca.vertcat(gap, -gap)}, tol=1e-12)
    slope = ca.Function("slope", [q], [ca.jacobian(solver(p=q, ubg=1e-2)["x"], q)])(0)
    np.testing.assert_allclose(flat(slope), 0, atol=1e-5)

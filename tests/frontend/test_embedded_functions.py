"""Problems that contain interpolants, integrators, rootfinders and Callbacks."""

import casadi as ca
import numpy as np
import pytest
from helpers import hs71, model, solve

v = ca.MX.sym("v")


def test_interpolant():
    grid = np.linspace(-3, 3, 25)
    table = ca.interpolant("table", "bspline", [grid], (grid - 0.7) ** 2)
    np.testing.assert_allclose(solve({"x": v, "f": table(v)}, {"x0": 2, "lbx": -3, "ubx": 3})[0]["x"], 0.7, atol=1e-6)


def test_rootfinder():
    y, a = ca.SX.sym("y"), ca.SX.sym("a")
    root = ca.rootfinder("root", "newton", {"x": y, "p": a, "g": y**3 + y - a})
    np.testing.assert_allclose(solve({"x": v, "f": (root(1, v) - 2) ** 2}, {"x0": 1})[0]["x"], 10, atol=1e-5)


def test_failing_integrator_shortens_the_step():
    """y' = a y^2 from y = 1 blows up before t = 1 once a > 1, which is where the first full step lands."""
    y, a = ca.SX.sym("y"), ca.SX.sym("a")
    options = {"abstol": 1e-11, "reltol": 1e-11, "disable_internal_warnings": True, "show_eval_warnings": False}
    end = ca.integrator("flow", "cvodes", {"x": y, "p": a, "ode": a * y**2}, 0, 1, options)(x0=1, p=v)["xf"]
    result, stats = solve({"x": v, "g": end}, {"lbg": 5, "ubg": 5}, tol=1e-7)
    assert stats["success"] and min(stats["iterations"]["alpha_pr"][1:]) < 1
    np.testing.assert_allclose(result["x"], 0.8, atol=1e-6)


class Opaque(ca.Callback):
    """A function of two variables that CasADi cannot look into."""

    def __init__(self, function, columns, derivative=None):
        super().__init__()
        self.function, self.columns, self.derivative = function, columns, derivative
        self.construct("opaque", {})

    def get_sparsity_in(self, k):
        return ca.Sparsity.dense(2)

    def get_sparsity_out(self, k):
        return ca.Sparsity.dense(1, self.columns)

    def eval(self, inputs):
        return [self.function(*inputs[0].nonzeros())]

    def has_jacobian(self):
        return self.derivative is not None

    def get_jacobian(self, name, inputs, outputs, options):
        x = ca.MX.sym("x", 2)
        return ca.Function(name, [x, ca.MX.sym("y")], [self.derivative(x)], inputs, outputs)


def test_callback_without_a_hessian_gets_quasi_newton():
    slope = Opaque(lambda a, b: ca.DM([[2 * (a - 1) - 40 * a * (b - a * a), 20 * (b - a * a)]]), 2)
    value = Opaque(lambda a, b: (a - 1) ** 2 + 10 * (b - a * a) ** 2, 1, slope)
    x = ca.MX.sym("x", 2)
    with pytest.warns(UserWarning, match="limited-memory"):
        result, stats = solve({"x": x, "f": value(x), "g": ca.sumsqr(x)}, {"x0": [-1, 1], "ubg": 3})
    assert stats["success"] and stats["hessian_approximation"] == "limited-memory"
    np.testing.assert_allclose(result["x"], 1, atol=1e-6)


def test_callback_without_any_derivative_is_refused():
    value, x = Opaque(lambda a, b: a * a + b * b, 1), ca.MX.sym("x", 2)
    with pytest.raises(RuntimeError, match="enable_fd"):
        solve({"x": x, "f": value(x)}, {})


@pytest.mark.parametrize("problem", [hs71, lambda: model("shooting/van_der_pol")["problem"](20)])
def test_limited_memory_on_request(problem):
    result, stats = solve(*problem(), hessian_approximation="limited-memory")
    assert stats["success"] and stats["n_call_nlp_hess_l"] == 0
    np.testing.assert_allclose(result["x"], solve(*problem())[0]["x"], atol=1e-5)

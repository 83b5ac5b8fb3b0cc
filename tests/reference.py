"""Comparing the pattern evaluator with CasADi's own values and derivatives."""

import casadi as ca
import numpy as np
import scipy.sparse

from casppd.derivatives.choice import make_functions
from casppd.derivatives.expressions import read_expressions
from casppd.derivatives.whole import DerivativeOptions

HAS_DETERMINANT = not ca.__version__.startswith("3.7")  # of an MX


def by_pattern(nlp):
    functions = make_functions(read_expressions(nlp), DerivativeOptions(), "patterns", True)
    assert functions.description.startswith("patterns")
    return functions


def _dense(values, rows, columns, shape):
    return scipy.sparse.coo_matrix((values, (rows, columns)), shape).toarray()


def ours(functions, point, parameters, lam_g, lam_f=0.7):
    n, m = functions.n, functions.m
    functions.begin(np.full(len(functions.p), parameters, float))
    functions.x[:], functions.lam_g[:], functions.lam_f[0] = point, lam_g, lam_f
    for evaluator in (functions.second, functions.first, functions.values):
        evaluator.update()
    hessian = functions.hessian * functions.hessian_factor()
    results = {
        "f": functions.f.copy(),
        "g": functions.g.copy(),
        "gradient": functions.gradient.copy(),
        "jacobian": _dense(functions.jacobian, functions.jacobian_row, functions.jacobian_column, (m, n)),
        "hessian": _dense(hessian, functions.hessian_row, functions.hessian_column, (n, n)),
    }
    gradient = functions.parameter_gradient()
    gradient.update()
    return results | {"parameter gradient": gradient.outputs[0].copy()}


def reference_function(nlp, lam_f=0.7):
    x, p, f, g = read_expressions(nlp)
    weights = type(x).sym("weights", g.numel())
    outputs = {
        "f": f,
        "g": g,
        "gradient": ca.gradient(f, x),
        "jacobian": ca.jacobian(g, x),
        "hessian": ca.triu(ca.hessian(lam_f * f + ca.dot(weights, g), x)[0]),
        "parameter gradient": ca.gradient(f + ca.dot(weights, g), p),
    }
    function = ca.Function("reference", [x, p, weights], list(outputs.values()))
    return lambda *arguments: {name: value.full() for name, value in zip(outputs, function(*arguments), strict=True)}


def assert_as_casadi(nlp, point=None, parameters=None, only=None, tolerance=1e-10):
    """Returns the pattern evaluator."""
    functions, random = by_pattern(nlp), np.random.default_rng(0)
    point = random.uniform(0.2, 0.9, functions.n) if point is None else point
    parameters = random.uniform(0.2, 0.9, len(functions.p)) if parameters is None else parameters
    lam_g = random.standard_normal(functions.m)
    with np.errstate(all="ignore"):
        found, wanted = ours(functions, point, parameters, lam_g), reference_function(nlp)(point, parameters, lam_g)
    for name in only or wanted:
        size = np.abs(wanted[name][np.isfinite(wanted[name])]).max(initial=1.0)
        np.testing.assert_allclose(found[name].ravel(), wanted[name].ravel(), tolerance, 1e-13 * size, err_msg=name)
    return functions

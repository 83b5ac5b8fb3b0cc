"""What a function calls is found inside maps too."""

import casadi as ca
import numpy as np

from casppd.derivatives.reading.calls import called_functions
from casppd.derivatives.reading.tables import has_linear_spline, read_table


def calling_in_a_map(name, callee):
    x = ca.MX.sym("x", 1, 3)
    return ca.Function(name, [x], [ca.sum2(callee.map(3)(x))])


def test_a_map_within_a_map():
    x = ca.SX.sym("x")
    middle = calling_in_a_map("middle", ca.Function("inner", [x], [ca.sin(x)]))
    names = [callee.name() for callee in called_functions(middle.map(2))]
    assert sorted(names) == ["inner", "map3_inner", "middle"]


def test_a_linear_spline_in_a_map():
    grid = np.linspace(0, 1, 5)
    table = ca.interpolant("table", "bspline", [grid], grid**2, {"degree": [1]})
    assert has_linear_spline(calling_in_a_map("outer", table))


def test_spline_is_read_alike_after_casadi_has_differentiated_it():
    grid = np.linspace(0.0, 3.0, 8)
    table = ca.interpolant("table", "bspline", [grid], grid**3)
    x = ca.MX.sym("x")
    ca.hessian(table(x), x)
    assert not has_linear_spline(ca.Function("outer", [x], [table(x)]))
    assert read_table(table, is_linear=False).agrees_with(table)

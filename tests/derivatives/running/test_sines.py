"""The SIMD sine, cosine and tangent against the C library's."""

import casadi as ca
import numpy as np

from casppd.derivatives.choice import make_functions
from casppd.derivatives.expressions import Expressions
from casppd.derivatives.whole import DerivativeOptions


def sines_and_cosines(angles):
    x = ca.SX.sym("x", len(angles))
    expressions = Expressions(x, ca.SX(0, 1), ca.SX(0), ca.vertcat(ca.sin(x), ca.cos(x), ca.tan(x)))
    functions = make_functions(expressions, DerivativeOptions(), "patterns", False)
    functions.x[:] = angles
    functions.values.compute()
    return functions.g.reshape(3, -1)


def test_they_are_right_to_rounding_at_every_size_and_near_their_zeros():
    random = np.random.default_rng(0)
    scattered = random.normal(size=3000) * 10 ** random.uniform(-20, 20, 3000)
    angles = np.r_[scattered, random.uniform(-10, 10, 2000), np.pi / 2 * random.integers(-60000, 60000, 2000), 0]
    np.testing.assert_allclose(
        sines_and_cosines(angles), [np.sin(angles), np.cos(angles), np.tan(angles)], rtol=1e-15, atol=1e-30
    )


def test_a_lane_does_not_depend_on_its_neighbours():
    results = sines_and_cosines(np.tile([0.7, np.nan, 1e300, np.inf, -np.inf], 9))
    assert (results[:, ::5] == sines_and_cosines(np.full(9, 0.7))).all()
    assert np.isnan(results[:, 1::5]).all() and np.isnan(results[:, 3::5]).all()

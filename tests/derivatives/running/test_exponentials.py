"""The lanes' exp, tanh and log against NumPy's."""

import casadi as ca
import numpy as np
import pytest
from reference import by_pattern, ours

SPECIAL = [0.0, 1.0, -1.0, 2.0, 1e-320, 1e-301, 1e301, 349.9, 350.1, 699.9, 709.7, 710, -745, np.inf, -np.inf, np.nan]


@pytest.mark.parametrize("name", ["exp", "tanh", "log"])
def test_to_a_few_units_of_rounding(name):
    random = np.random.default_rng(0)
    spread = 10 ** random.uniform(-20, 3, 3000) * random.choice([-1, 1], 3000)
    point = np.r_[SPECIAL, spread, 1 + spread, 10 ** random.uniform(-300, 300, 500), random.uniform(-3, 3, 3000)]
    x = ca.MX.sym("x", len(point))
    with np.errstate(all="ignore"):
        found = ours(by_pattern({"x": x, "g": getattr(ca, name)(x)}), point, [], np.ones(len(point)))["g"]
        np.testing.assert_allclose(found, getattr(np, name)(point), rtol=1e-15)

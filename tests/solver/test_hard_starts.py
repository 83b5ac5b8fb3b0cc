"""Guesses from which the linearised rows mislead."""

import casadi as ca
import numpy as np
import pytest
from helpers import flat, solve


def hand(angles):
    """The place and the direction of an arm's end. The direction has length 1, so the six rows are dependent."""
    turn, place = ca.DM.eye(3), ca.DM.zeros(3)
    for angle, axis in zip(ca.vertsplit(angles), (2, 0, 0, 2, 0, 1), strict=True):
        cross = ca.skew(ca.DM.eye(3)[:, axis])
        turn = turn @ (ca.DM.eye(3) + ca.sin(angle) * cross + (1 - ca.cos(angle)) * cross @ cross)
        place = place + 0.25 * turn[:, 2]
    return ca.vertcat(place, turn[:, 2])


@pytest.mark.parametrize("seed", range(10))
def test_a_stretched_arm_finds_a_pose_near_its_rest(seed):
    """At zero angles the rows are singular. The pose from which the target was made bounds the cost."""
    angles, rest = ca.SX.sym("angles", 6), np.array([0, 0.6, 1, 0, 0.6, 0])
    known = rest + np.random.default_rng(seed).uniform(-0.4, 0.4, 6)
    target = flat(hand(ca.DM(known)))
    nlp = {"x": angles, "f": ca.sumsqr(angles - rest), "g": hand(angles)}
    result, stats = solve(nlp, {"lbx": -2, "ubx": 2, "lbg": target, "ubg": target})
    assert stats["success"] and result["f"][0] <= np.sum((known - rest) ** 2)


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("root", [30, 3000])
def test_the_curvature_of_an_inactive_row_does_not_shorten_the_steps(root, power):
    x = ca.SX.sym("x", 2)
    rows = ca.vertcat(x[0] + x[0] ** 3 / root**2 - 2 * root, x[1] - x[0], ca.sum1(x**power))
    limits = {"lbg": [0, 0, -np.inf], "ubg": [0, 0, 1e3 * root**power]}
    result, stats = solve({"x": x, "f": x[0] + x[1], "g": rows}, limits)
    assert stats["success"] and stats["iter_count"] < 10
    np.testing.assert_allclose(result["x"], root)

"""Rows that have no variable of their own are factorised together with a partner."""

import numpy as np
import pytest
from helpers import flat, ipopt, model, ppd

from casppd.arrays import as_indices
from casppd.bench.large import delayed_pivots
from casppd.problem.pairing import pair_rows


def pairs_of(jacobian, slack_rows=()):
    rows, columns = np.nonzero(jacobian)
    row_start = rows.searchsorted(np.arange(len(jacobian) + 1))
    variables = jacobian.shape[1]
    pairs = pair_rows(row_start, as_indices(columns), jacobian[rows, columns], as_indices(slack_rows), variables)
    return dict(zip((pairs.row - variables).tolist(), pairs.variable.tolist(), strict=True))


def test_a_stencil_is_paired_along_its_diagonal():
    stencil = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    assert pairs_of(stencil) == {k: k for k in range(5)}
    assert pairs_of(np.c_[stencil, np.eye(5)[:, 1]], slack_rows=[3]) == {0: 0, 2: 2, 4: 4}


def test_no_variable_has_two_rows():
    assert pairs_of(np.array([[3.0, 1.0], [3.0, 1.0]])) == {0: 0}


@pytest.mark.machine_code
def test_a_grid_with_controls_on_its_edge_delays_hardly_a_pivot():
    nlp, arguments = model("large/edge_control")["problem"](40)
    solver = ppd(nlp)
    assert float(solver(**arguments)["f"]) == pytest.approx(flat(ipopt(nlp)(**arguments)["f"])[0], rel=1e-5)
    assert delayed_pivots(solver.runner.engine.last_matrix()) < 16

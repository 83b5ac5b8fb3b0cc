"""Arrays as users have them. The kernels refuse any but their own types here, and so show what is not converted."""

import casadi as ca
import numpy as np
import pytest
import scipy.sparse
from helpers import flat, ppd

import casppd
from casppd import control


def read_only(values):
    values.flags.writeable = False
    return values


FORMS = {
    "float32": lambda values: values.astype(np.float32),
    "int32": lambda values: values.astype(np.int32),
    "strided": lambda values: np.repeat(values, 2)[::2],
    "reversed": lambda values: values[::-1].copy()[::-1],
    "big-endian": lambda values: values.astype(">f8"),
    "unaligned": lambda values: np.frombuffer(b"\0" + values.tobytes(), offset=1),
    "read-only": read_only,
}


@pytest.fixture(params=FORMS)
def given(request):
    """Makes an array of this form, and checks afterwards that it was not written to."""
    made = []

    def make(*values):
        made.append((FORMS[request.param](np.array(values, float)), values))
        return made[-1][0]

    yield make
    assert all(array.tolist() == list(values) for array, values in made)


def test_arguments_of_a_solve(given):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    solver = ppd({"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.vertcat(x[0] + x[1], x[0] * x[1])})
    arguments = {"x0": (1, 1), "p": (5, 3), "lbx": (0, 0), "ubx": (2, 9), "lbg": (0, 0), "ubg": (3, 9)}
    arguments |= {"lam_x0": (1, 0), "lam_g0": (1, 0)}
    np.testing.assert_allclose(
        flat(solver(**{k: given(*each) for k, each in arguments.items()})["x"]), [2, 1], atol=1e-6
    )


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
def test_sparse_matrices(given, index_type):
    matrix = scipy.sparse.csr_matrix([[0.0, 2.0], [2.0, 0.0]])
    matrix.data, matrix.indices = given(2, 2), matrix.indices.astype(index_type)
    if not matrix.dtype.isnative:
        pytest.skip("SciPy has no such matrices")
    matrix.indptr = matrix.indptr.astype(index_type)
    np.testing.assert_allclose(casppd.project_psd(matrix).toarray(), 1)


def test_a_controller_and_an_estimator(given):
    ocp = control.Problem(final_time=1.0)
    x, u = ocp.state("x", 2), ocp.control("u", 2, lower=given(-1, -2), upper=given(1, 2))
    ocp.set_der(x, u)
    ocp.minimize(ocp.integral(ca.sumsqr(x - ocp.parameter("target", 2, value=0))))
    np.testing.assert_allclose(
        ocp.controller(control.Shooting(4)).step(given(0, 0), target=given(9, -9)), [1, -2], atol=1e-6
    )
    estimator = ocp.estimator(control.Shooting(2), x, given(1, 1), given(1, 1), (given(0, 0), given(1, 3)))
    np.testing.assert_allclose(estimator.step(given(4, 4), given(0, 0)), [2, 3], atol=1e-6)

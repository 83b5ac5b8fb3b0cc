"""casppd.minimize as a method of SciPy's, against closed forms."""

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

import casppd
from casppd.callbacks.differences import Differences

INF = np.inf


def minimize(*given, **named):
    return optimize.minimize(*given, method=casppd.minimize, **named)


def distance(x):
    return (x[0] - 3) ** 2 + (x[1] - 4) ** 2


@pytest.mark.parametrize(
    "derivatives",
    [
        {},
        {"jac": "2-point", "hess": "3-point"},
        {"jac": rosen_der, "hess": optimize.BFGS()},
        {"jac": rosen_der, "hessp": optimize.rosen_hess_prod},
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hess": lambda x: sparse.csr_array(rosen_hess(x))},
        {"jac": rosen_der, "hess": lambda x: aslinearoperator(rosen_hess(x))},
    ],
)
def test_every_way_to_give_derivatives(derivatives):
    result = minimize(rosen, [1.3, 0.7, 0.8, 1.9], **derivatives)
    assert result.success and result.x == pytest.approx(np.ones(4), abs=1e-5) and abs(result.jac).max() < 1e-5
    assert (result.nhev > 0) == callable(derivatives.get("hess")) and result.nfev >= result.nit > 0


@pytest.mark.parametrize("call", [minimize, casppd.minimize])
def test_further_arguments_and_a_gradient_beside_the_value(call):
    result = call(lambda x, a: ((x[0] - a) ** 2, 2 * (x - a)), 0, args=5, jac=True, tol=1e-10, options={"maxiter": 99})
    assert result.x == pytest.approx([5])


@pytest.mark.parametrize(
    ("limits", "right"),
    [
        ({"bounds": [(None, 1), (5, None)]}, [1, 5]),
        ({"bounds": Bounds(0, 2)}, [2, 2]),
        ({"bounds": np.array([[1, 1], [-INF, INF]])}, [1, 4]),
        ({"constraints": {"type": "eq", "fun": lambda x, r: x @ x - r, "args": (1,)}}, [0.6, 0.8]),
        ({"constraints": ({"type": "ineq", "fun": lambda x: 1 - x, "jac": lambda x: -np.eye(2)},)}, [1, 1]),
        ({"constraints": NonlinearConstraint(lambda x: x @ x, 100, INF)}, [6, 8]),
        ({"constraints": LinearConstraint(sparse.csr_array([[1, 1], [2, 2]]), [1, 2], [1, 2])}, [0, 1]),
        (
            {"constraints": [LinearConstraint([0, 1], ub=0), NonlinearConstraint(np.linalg.norm, 1, 2)]},
            [2, 0],
        ),
    ],
)
def test_every_form_of_limit(limits, right):
    result = minimize(distance, [0.5, 0.5], **limits)
    assert result.success and result.x == pytest.approx(right, abs=1e-6) and result.maxcv < 1e-7


def test_a_failure_says_why():
    result = minimize(distance, [0, 0], constraints=LinearConstraint([[1, 1], [1, 1]], [0, 1], [0, 1]))
    assert not result.success and "g[" in result.message and result.maxcv == pytest.approx(0.5, rel=1e-3)


def test_a_sparsity_that_grows_on_the_way():
    """The row holds y only once x has passed 1."""

    def row(x):
        return x[0] + x[1] * max(x[0] - 1, 0) ** 3

    def slopes(x):
        beyond = max(x[0] - 1, 0)
        return sparse.csr_array([[1 + 3 * x[1] * beyond**2, beyond**3]])

    numbers = []
    result = minimize(
        lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2, [0, 0], constraints=NonlinearConstraint(row, -INF, 2, slopes),
        callback=lambda intermediate_result: numbers.append(intermediate_result.nit),
    )  # fmt: skip
    assert result.success and row(result.x) == pytest.approx(2)
    assert 2 * (result.x - [3, 1]) == pytest.approx(-result.v[0] * slopes(result.x).toarray()[0]) and result.v[0] > 0
    assert numbers == list(range(1, result.nit + 1))


def test_each_kind_of_callback_can_stop_the_solve():
    def plain(x):
        raise StopIteration

    for callback in (plain, lambda intermediate_result: plain(intermediate_result.x), lambda x, state: state.nit == 1):
        result = minimize(rosen, [-1, 1], callback=callback)
        assert (result.success, result.nit, result.status) == (False, 1, 5)


@pytest.mark.parametrize(
    ("named", "cause"),
    [
        ({"jac": lambda x: np.ones(3)}, "callback jac returned the shape"),
        ({"hess": lambda x: np.eye(3), "jac": rosen_der}, "callback hess of fun returned"),
        ({"constraints": NonlinearConstraint(sum, 0, 1, lambda x: np.ones(3))}, r"jac of constraints\[0\] returned"),
        ({"constraints": NonlinearConstraint(sum, [0, 0], 1)}, r"constraints\[0\] must have one number"),
        ({"constraints": {"type": "less", "fun": sum}}, "'eq' or 'ineq'"),
        ({"bounds": [(0, 1)] * 3}, "bounds must have"),
    ],
)
def test_bad_input_is_named(named, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(rosen, [0, 0], **named)


def test_another_methods_option_is_ignored_with_a_warning():
    with pytest.warns(optimize.OptimizeWarning, match="ftol"):
        assert minimize(distance, [0, 0], options={"ftol": 1e-9}).success


@pytest.mark.parametrize(("unit", "guess"), [(1e-7, 3e-7), (1e-7, 0.0), (1e7, 3e7), (1.0, 1e-20), (1.0, 0.0)])
def test_differences_in_any_units(unit, guess):
    result = minimize(lambda x: np.exp(x[0] / unit) - 2 * x[0] / unit + 5, [guess])
    assert result.success and result.x / unit == pytest.approx([np.log(2)], rel=1e-6)


@pytest.mark.parametrize("x", [0.0, 1e-9, 0.5, 1.0])
def test_differences_stay_within_the_bounds(x):
    def function(point):
        assert 0 <= point[0] <= 1
        return np.exp(point)

    assert Differences(function, np.zeros(1), np.ones(1))(np.array([x])).item() == pytest.approx(np.exp(x), rel=1e-9)


@pytest.mark.parametrize("x", [0.0, 1e-20, 1e-12, 1e-10, 1e-8, 1e-6, 1e-3])
def test_differences_near_zero_are_not_lost_in_rounding_or_in_small_units(x):
    def function(point):
        return np.concatenate((np.exp(point) - 1, 1 - np.cos(point), np.tanh(point / 1e-7), np.ones(1)))

    found = Differences(function, np.full(1, -INF), np.full(1, INF))(np.array([x]))[:, 0]
    assert found[[0, 1, 3]] == pytest.approx([np.exp(x), np.sin(x), 0], abs=1e-8)
    assert found[2] == pytest.approx(1e7 * (1 - np.tanh(x / 1e-7) ** 2), rel=1e-5, abs=1e-4)

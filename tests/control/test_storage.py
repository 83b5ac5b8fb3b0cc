"""Controllers and estimators go on where they were, from a pickle of any format."""

import functools
import io
import pickle

import numpy as np
import pytest
from helpers import ROOT
from stored_loops import LOOPS, begun, continued, controller_step

pytestmark = [pytest.mark.machine_code, pytest.mark.filterwarnings("error")]


@functools.cache
def stored(version):
    """For each loop, the object and the answers that its release went on to give."""
    return pickle.loads((ROOT / "tests" / "data" / f"loops-format-{version}.pickle").read_bytes())


@pytest.mark.parametrize("name", LOOPS)
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_loop_goes_on_as_its_release_did(version, name):
    loaded, answers = stored(version)[name]
    stored_again = pickle.loads(pickle.dumps(loaded))
    np.testing.assert_allclose(continued(name, stored_again), answers, atol=1e-4)
    np.testing.assert_allclose(continued(name, begun(name)), answers, atol=1e-4)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_controller_has_its_plan_and_starts_warm(version):
    name = "radau controller after 3"
    loaded, fresh = pickle.loads(pickle.dumps(stored(version)[name][0])), begun(name)
    assert loaded.stats()["success"] and loaded.plan.initial_time == pytest.approx(2.2)
    for quantity in ("x", "u", "spring", "peak", "slope", "wind"):
        np.testing.assert_allclose(loaded.plan.value(quantity, 2.45), fresh.plan.value(quantity, 2.45), atol=1e-4)
    np.testing.assert_allclose(loaded.plan.costate("x", 2.45), fresh.plan.costate("x", 2.45), atol=1e-3)
    for each in (loaded, fresh):
        controller_step(each, 3)
    assert loaded.stats()["iter_count"] <= fresh.stats()["iter_count"] + 2


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_estimator_has_its_estimate_and_covariance(version):
    name = "radau estimator after 9"
    loaded, fresh = stored(version)[name][0], begun(name)
    np.testing.assert_allclose(loaded.value(["x", "bias", "spring"]), fresh.value(["x", "bias", "spring"]), atol=1e-4)
    np.testing.assert_allclose(loaded.covariance(), fresh.covariance(), atol=1e-6)


def own_data(stepped):
    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            return dict if module.startswith("casppd") else super().find_class(module, name)

    return Reader(io.BytesIO(pickle.dumps(stepped))).load()["own"]


def test_format_2_holds_plans_and_samples_by_name_in_the_users_units():
    plan = own_data(begun("shooting controller after 3"))["plan"]
    np.testing.assert_allclose(plan["values"]["x"][:, 0], [0.1, 0.3])
    estimator = begun("shooting estimator after 9")
    window = own_data(estimator)["window"]
    np.testing.assert_allclose([sample["time"] for sample in window["samples"]], 2 + 0.1 * np.arange(3, 9))
    np.testing.assert_allclose(window["samples"][-1]["estimates"]["x"], estimator.value("x"))
    assert window["samples"][-1]["controls"]["u"] == np.sin(8) and set(window["prior"]["mean"]) == {"x", "bias"}

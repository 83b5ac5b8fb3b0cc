"""Patterns against CasADi on the unexpanded model. For more seeds:  python test_random_models.py FIRST SECONDS"""

import itertools
import sys
import time
from pathlib import Path

import numpy as np
import pytest

sys.path.append(str(Path(__file__).parent.parent))

from random_models import points, random_model
from reference import HAS_DETERMINANT, by_pattern, ours, reference_function

TOLERANCE = 1e-8  # of the largest entry


def contradicts_its_values(reference, point, parameters, lam_g):
    """CasADi itself loses some entries of the derivatives of a sparse kron."""
    step, first = 1e-6 * np.cos(np.arange(len(point))), reference(point, parameters, lam_g)
    ahead, behind = (reference(point + sign * step, parameters, lam_g) for sign in (1, -1))
    slopes = np.r_[first["gradient"].T @ step, first["jacobian"] @ step]
    changes = np.r_[ahead["f"] - behind["f"], ahead["g"] - behind["g"]].ravel() / 2
    return np.abs(slopes - changes).max() > 1e-10 + 1e-5 * np.abs(changes).max()


def differences(seed):
    """Where CasADi's own result has NaN, the places that they reach depend on the order of its sweeps."""
    (nlp, used), random = random_model(seed), np.random.default_rng(seed)
    if "determinant" in str(used) and not HAS_DETERMINANT:
        pytest.skip("this CasADi cannot evaluate the reference")
    functions, reference = by_pattern(nlp), reference_function(nlp)
    for place, point in points(functions.n, random).items():
        parameters, lam_g = random.normal(size=4) if place == "random" else point[:4], random.normal(size=functions.m)
        if place == "random" and "kron" in used and contradicts_its_values(reference, point, parameters, lam_g):
            return
        with np.errstate(all="ignore"):
            found = ours(functions, point, parameters, lam_g)
        for name, wanted in reference(point, parameters, lam_g).items():
            size = np.abs(wanted).max(initial=1.0)
            if np.isfinite(size) and not np.abs(found[name].ravel() - wanted.ravel()).max() <= TOLERANCE * size:
                yield f"{name} at {place}, of {used}"


@pytest.mark.parametrize("seed", range(80))
def test_a_random_model_has_casadis_derivatives(seed):
    assert not list(differences(seed))


if __name__ == "__main__":
    deadline = time.monotonic() + float(sys.argv[2])
    for seed in itertools.takewhile(lambda _: time.monotonic() < deadline, itertools.count(int(sys.argv[1]))):
        try:
            for difference in itertools.islice(differences(seed), 1):
                print(seed, difference, flush=True)
        except Exception as error:
            print(seed, "raised", repr(error), flush=True)
    print("up to seed", seed)

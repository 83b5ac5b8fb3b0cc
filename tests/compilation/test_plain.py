"""Kernels as plain Python compute as compiled ones do."""

import math

import numpy as np
from helpers import run_python

from casppd.arrays import Floats, Indices
from casppd.compilation.plain import as_plain_python


def awkward(indices: Indices, out: Floats, zero: float) -> bool:
    for index in indices:
        out[0] += index - 5
    out[1], out[2], out[3], out[4] = -1.0 / zero, zero / zero, math.log(zero), (zero - 8.0) ** 0.5
    out[5] = math.exp(1e3 * indices[0])
    return indices[0] & 1


def test_integers_do_not_wrap_and_nothing_raises():
    out = np.zeros(6)
    assert as_plain_python(awkward)(np.array([3], np.uint32), out, 0) is True
    np.testing.assert_array_equal(out, [-2, -np.inf, np.nan, -np.inf, np.nan, np.inf])


def test_the_known_answers_are_found_without_machine_code():
    assert "passed" in run_python("-m", "casppd", "doctor", CASPPD_KERNELS="python").stdout

"""The kernels' cache."""

import shutil

import numpy as np
import pytest
from helpers import run_python

from casppd import arrays
from casppd.compilation import cache, load_kernels
from casppd.compilation.kernels import NOTICE

SOLVE = """
import sys, casadi as ca, casppd
x = ca.SX.sym("x")
print(casppd.nlpsol("S", "ppd", {"x": x, "f": ca.cosh(x - 1)}, {"ppd.print_level": 0})()["x"], "numba" in sys.modules)
"""


@pytest.fixture
def copied_cache(tmp_path):
    load_kernels()
    return shutil.copytree(cache.folder(), tmp_path / "casppd")


def test_a_cached_solve_does_not_import_numba(copied_cache):
    done = run_python("-c", SOLVE, NUMBA_CACHE_DIR=str(copied_cache.parent), NUMBA_DISABLE_JIT="1")
    assert done.stdout.split() == ["1", "False"] and NOTICE not in done.stderr


def test_a_first_solve_by_patterns_imports_nothing_slow(copied_cache):
    script = """
import sys, casadi as ca, casppd
opti, before = casppd.Opti(), set(sys.modules)
x = opti.variable(300)
opti.minimize(sum(ca.cosh(x[k] - x[k - 1] - 0.001) for k in range(300)))
opti.subject_to(x >= 1)
opti.solver("ppd", {"ppd.print_level": 0})
print(opti.solve().stats()["evaluation"][:8], *{"numpy.ma", "numpy.random", "scipy"} & (set(sys.modules) - before))
"""
    assert run_python("-c", script, NUMBA_CACHE_DIR=str(copied_cache.parent)).stdout.split() == ["patterns"]


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:-9] + b"x" * 9])
def test_a_damaged_cache_is_rebuilt(copied_cache, damage):
    for path in copied_cache.glob("arrays-*.o"):
        path.write_bytes(damage(path.read_bytes()))
    first, second = (run_python("-c", SOLVE, NUMBA_CACHE_DIR=str(copied_cache.parent)) for _ in range(2))
    assert first.stdout.split() == ["1", "True"] and second.stdout.split() == ["1", "False"]


def test_numba_switched_off_is_named(tmp_path):
    done = run_python("-c", SOLVE, check=False, NUMBA_CACHE_DIR=str(tmp_path), NUMBA_DISABLE_JIT="1")
    assert "NUMBA_DISABLE_JIT" in done.stderr.splitlines()[-1]


def test_the_key_covers_types_from_files_without_kernels(monkeypatch):
    before, source = cache.key("casppd.problem.transfer", ""), cache._source
    changed = {"casppd.solver.state.form": (b"changed", [])}
    monkeypatch.setattr(cache, "_source", lambda module: changed.get(module) or source(module))
    assert cache.key("casppd.problem.transfer", "") != before


def test_the_tests_check_the_types_of_arguments():
    with pytest.raises(TypeError, match="argument 0"):
        arrays.largest(np.arange(4.0)[::2])

"""The suites that measure exported code."""

import pytest
from exported import needs_compiler
from helpers import ROOT

from casppd.bench.exported import measure_controller_loop
from casppd.bench.nearby import nearby

pytestmark = [needs_compiler, pytest.mark.machine_code]

WITHOUT_SOLUTION = """
import casadi as ca

def problem():
    x = ca.SX.sym("x")
    return {"x": x, "f": x, "g": x**2}, {"x0": 1, "ubg": -1}
"""


def test_nearby_counts_the_solved_and_names_the_others(tmp_path):
    (tmp_path / "hs71.py").write_text((ROOT / "models" / "hs71.py").read_text())
    (tmp_path / "hs_infeasible.py").write_text(WITHOUT_SOLUTION)
    (tmp_path / "other.py").write_text(WITHOUT_SOLUTION)
    assert nearby(tmp_path).splitlines() == [
        "Of 2, the exported solver solves 1 from each of 5 guesses.",
        "Not from each: hs_infeasible.",
        "Reported as solved, but refuted by the check: none.",
    ]


def test_the_controllers_of_a_loop_meet_the_same_states(monkeypatch):
    monkeypatch.setattr("casppd.bench.exported.STEPS", 10)
    row = measure_controller_loop(ROOT / "models" / "control" / "pendulum.py", 20)
    assert row["agreeing"] == row["compared"] == 11
    assert row["C"]["failures"] == row["Python"]["failures"] == 0

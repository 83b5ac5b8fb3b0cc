"""Tuned Ipopt, and the optional peers."""

import pytest
from helpers import ROOT

from casppd.bench.cases import Discretisation, find_models, load_case
from casppd.bench.measure import measure
from casppd.bench.peers import IPOPT_SETTINGS, first_seconds, race
from casppd.bench.qp import measure_piqp


def test_tuned_ipopt_is_the_fastest_setting_for_each_figure():
    times = dict.fromkeys(IPOPT_SETTINGS, (9.0, 9.0)) | {"ipopt": (1.0, 4.0), "fast": (8.0, 2.0), "metis": (0.0, 0.1)}

    def run(setting, seconds):
        setup, solve = times[setting]
        return {"solved": setting != "metis", "setup_seconds": setup, "solve_seconds": solve}

    tuned = race(run, ["tuned"], 60.0)["tuned"]
    assert (tuned["solve_seconds"], first_seconds(tuned)) == (2.0, 5.0)


@pytest.mark.integration
@pytest.mark.parametrize("path", find_models([ROOT / "models" / "qp"]), ids=lambda path: path.stem)
def test_piqp_and_casppd_agree(path):
    case = load_case(path, Discretisation())
    theirs, ours = measure_piqp(case), measure(case, "ppd", 60.0)
    assert theirs["solved"] and ours["solved"] and ours["iterations"] == 1
    assert ours["objective"] == pytest.approx(theirs["objective"], rel=1e-6)

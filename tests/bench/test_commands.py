"""`casppd compare` and `casppd bench`. circle.nl is  min 3 x + 4 y  s.t.  x^2 + y^2 <= 25."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import ROOT, hs71, run_python, solve, user_environment

from casppd.bench.cases import Discretisation, as_case, load_case, make_case, run_model_file
from casppd.bench.check import check
from casppd.bench.controllers import measure_real_time
from casppd.bench.measure import measure
from casppd.bench.speed import SUITES
from casppd.bench.variants import variants
from casppd.cli import main

CIRCLE = (ROOT / "tests" / "data" / "circle.nl").read_text()


def table(text):
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")]
    return {row[0]: row[1:] for row in rows}


@pytest.mark.parametrize("name", ["hs71", "race_car", "cart_pole"])
@pytest.mark.machine_code
def test_compare(name, capsys):
    assert main(["compare", str(ROOT / "models" / f"{name}.py")]) == 0
    rows = table(capsys.readouterr().out)
    assert rows[""] == ["ppd", "ipopt", "tuned"] and rows["passes check"] == ["yes"] * 3
    assert float(rows["objective"][0]) == pytest.approx(float(rows["objective"][1]), rel=1e-6)


def test_compare_in_penalty_form_as_a_module():
    done = run_python(
        "-m", "casppd", "compare", "models/paper/hager.py", "--transcription", "penalty", "--solvers", "ppd,paper,ipopt"
    )
    assert table(done.stdout)["passes check"] == ["yes"] * 3


@pytest.mark.parametrize(
    ("source", "message"), [("x = 1", "no function problem()"), ("def problem(): return 3", "returns int")]
)
def test_compare_on_a_bad_model(source, message, tmp_path, capsys):
    (tmp_path / "bad.py").write_text(source)
    assert main(["compare", str(tmp_path / "bad.py")]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:invalid value")
def test_check_refutes_wrong_results():
    case, (result, _) = make_case(*hs71()), solve(*hs71())
    assert check(case, result).passes
    assert check(case, result | {"x": result["x"] * 1.001}).violation > 1e-4
    assert check(case, result | {"lam_g": -result["lam_g"]}).kkt_error > 0.1
    assert not check(case, result | {"x": result["x"] * np.nan}).passes


@pytest.mark.parametrize(
    ("content", "objective"),
    [
        (CIRCLE.encode(), -25),
        (CIRCLE.replace("\n", "\t# comment \r\n").encode("utf-8-sig"), -25),
        (CIRCLE.encode("utf-16"), -25),
        (CIRCLE.replace("O0 0", "O0 1").encode(), 25),
    ],
)
def test_nl_file_is_read(content, objective, tmp_path):
    (tmp_path / "model.nl").write_bytes(content)
    assert measure(load_case(tmp_path / "model.nl", Discretisation()), "ppd", 60)["objective"] == pytest.approx(
        objective
    )


def test_bench_survives_bad_models(tmp_path, monkeypatch, capsys):
    sources = {
        "a.nl": CIRCLE[:30],
        "b.py": "import os; os._exit(7)",
        "c.py": "import time; time.sleep(99)",
        "d.py": "1 / 0",
        "e.nl": CIRCLE,
    }
    for name, source in sources.items():
        (tmp_path / name).write_text(source)
    monkeypatch.setattr("casppd.bench.commands.SETUP_ALLOWANCE", 1.0 if sys.platform == "linux" else 15.0)  # to spawn
    output = tmp_path / "out" / "results.json"
    assert main(["bench", str(tmp_path), "--solvers", "ppd", "--seconds", "1", "--output", str(output)]) == 0
    statuses = [rows["ppd"]["status"] for rows in json.loads(output.read_text())["results"].values()]
    assert statuses == ["Unreadable", "Crashed", "Timed_Out", "Raised", "Solve_Succeeded"]
    assert "a: its header is truncated" in capsys.readouterr().out
    assert output.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no SIGINT to send")
def test_ctrl_c_in_bench_keeps_the_results(tmp_path):
    (tmp_path / "a.nl").write_text(CIRCLE)
    (tmp_path / "b.py").write_text("import pathlib, time; pathlib.Path('started').touch(); time.sleep(99)")
    command = [sys.executable, "-m", "casppd", "bench", "."]
    with subprocess.Popen(command, cwd=tmp_path, env=user_environment(), stdout=subprocess.PIPE, text=True) as child:
        while not (tmp_path / "started").exists() and child.poll() is None:
            time.sleep(0.05)
        child.send_signal(signal.SIGINT)
        assert "ipopt: 1 of 1 solved" in child.communicate(timeout=60)[0] and child.returncode == 130
    assert json.loads((tmp_path / "bench-results.json").read_text())["results"]["a"]["ppd"]["solved"]


@pytest.mark.parametrize("suite", ["shooting", pytest.param("mpc", marks=pytest.mark.integration)])
@pytest.mark.machine_code
def test_speed_suites_solve_their_problems(suite, monkeypatch):
    for name in ("SHOOTING_STAGES", "MPC_STAGES"):
        monkeypatch.setattr(f"casppd.bench.speed.{name}", [20])
    monkeypatch.setattr("casppd.bench.plant.STEPS", 2)
    monkeypatch.setattr("casppd.bench.speed.COMPILED", ("fatrop",))  # compiling takes too long
    assert "Solved, of 4: ppd 4, ipopt 4, tuned 4" in SUITES[suite](ROOT / "models")


@pytest.mark.machine_code
def test_the_converged_controller_has_the_closed_loop_cost_of_ipopt(monkeypatch):
    monkeypatch.setattr("casppd.bench.plant.STEPS", 5)
    path = ROOT / "models" / "shooting" / "van_der_pol.py"
    rows = measure_real_time(path, as_case(run_model_file(path)["problem"](20), {}, Discretisation()), 20)
    assert rows["converged"]["cost"] == pytest.approx(1, abs=1e-5)
    assert rows["iterations=1"]["cost"] == pytest.approx(1, abs=0.05) and rows["iterations=1"]["fallbacks"] == 0


def test_suite_controller_times_a_step_beside_its_solve(monkeypatch):
    monkeypatch.setattr("casppd.bench.speed.MPC_STAGES", [10])
    monkeypatch.setattr("casppd.bench.controllers.STEPS", 2)
    name, *figures = SUITES["controller"](ROOT / "models").splitlines()[-1].strip("| ").split("|")
    assert name.strip() == "cart_pole 10" and all(float(each) > 0 for each in figures)


def test_variants_count_solves_and_restarts(tmp_path):
    (tmp_path / "hs71.py").write_text((ROOT / "models" / "hs71.py").read_text())
    lines = variants(tmp_path).splitlines()
    assert lines[0] == "Of 1, the default solves 1 and the shift 1."
    assert [line.split(", ")[1][:6] for line in lines[2:]] == ["1 take"] * 2

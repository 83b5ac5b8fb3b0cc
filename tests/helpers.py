"""What many test files need."""

import os
import subprocess
import sys
from pathlib import Path

import casadi as ca
import numpy as np

import casppd
from casppd.bench.cases import run_model_file

ROOT = Path(__file__).parent.parent
QUIET = {"ppd.print_level": 0}
QUIET_IPOPT = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0.0}}


def ppd(nlp, **own):
    return casppd.nlpsol("S", "ppd", nlp, {"ppd": {"print_level": 0} | own})


def ipopt(nlp):
    return casppd.nlpsol("S", "ipopt", nlp, QUIET_IPOPT)


def solve(nlp, arguments, **own):
    """The outputs as flat arrays, and the statistics."""
    solver = ppd(nlp, **own)
    return {name: flat(value) for name, value in solver(**arguments).items()}, solver.stats()


def flat(value):
    return np.array(ca.DM(value).full()).ravel()


def model(name):
    return run_model_file(ROOT / "models" / f"{name}.py")


def hs71():
    return model("hs71")["problem"]()


def chained_rosenbrock(n):
    """It needs about three iterations for each variable."""
    x = ca.SX.sym("x", n)
    return {"x": x, "f": ca.sumsqr(x[:-1] - 1) + 1e3 * ca.sumsqr(x[1:] - x[:-1] ** 2)}, {"x0": 0.1, "lbx": 0}


def user_environment(**changes):
    return {name: value for name, value in os.environ.items() if name != "CASPPD_CHECK_TYPES"} | changes


def run_python(*arguments, cwd=ROOT, check=True, **environment):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=user_environment(**environment), capture_output=True, text=True, timeout=200
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done

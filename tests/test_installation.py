"""casppd as a user gets it: installed elsewhere, with nothing compiled yet."""

import re
import subprocess
import zipfile

import pytest
from helpers import ROOT, run_python

from casppd.compilation.kernels import NOTICE

EXAMPLE = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]


def files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*")}


def run_example(site, tmp_path, **environment):
    script = f"{EXAMPLE}\nassert casppd.__file__.startswith({str(site)!r})"
    done = run_python("-B", "-c", script, cwd=tmp_path, PYTHONPATH=str(site), **environment)
    assert "EXIT: Solve_Succeeded" in done.stdout
    return done


@pytest.fixture
def checkout(tmp_path):
    subprocess.run(["git", "clone", "--quiet", ROOT, tmp_path / "checkout"], check=True)
    return tmp_path / "checkout"


@pytest.mark.integration
def test_wheel_compiles_once_and_never_writes_to_its_folder(checkout, tmp_path):
    run_python("-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, checkout)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert "casppd/py.typed" in names and all(name.startswith("casppd") for name in names)
    sources = {path.relative_to(checkout).as_posix() for path in checkout.glob("casppd/exporting/c/*")}
    assert "casppd/exporting/c/solver.c" in sources and sources <= set(names)
    run_python("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", wheel)
    before, cache = files(tmp_path / "site"), {"XDG_CACHE_HOME": str(tmp_path / "cache"), "NUMBA_CACHE_DIR": ""}
    assert run_example(tmp_path / "site", tmp_path, **cache).stderr.count(NOTICE) == 1
    assert NOTICE not in run_example(tmp_path / "site", tmp_path, **cache).stderr
    assert files(tmp_path / "site") == before


@pytest.mark.integration
def test_git_url_with_nowhere_to_cache(checkout, tmp_path):
    run_python("-m", "pip", "install", "--no-deps", "--target", tmp_path / "site", f"git+{checkout.as_uri()}")
    (tmp_path / "a-file").touch()
    assert (
        NOTICE
        in run_example(tmp_path / "site", tmp_path, XDG_CACHE_HOME=str(tmp_path / "a-file"), NUMBA_CACHE_DIR="").stderr
    )

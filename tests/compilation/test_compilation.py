"""The kernels' cache, and the safety net around compiling."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import time
import types
import zipfile
import zipimport
from concurrent.futures import ThreadPoolExecutor

import filelock
import numpy as np
import pytest
from helpers import ROOT, run_python, user_environment

from casppd import arrays
from casppd.cli import main
from casppd.compilation import cache, children, declarations, kernels, linker, load_kernels
from casppd.compilation.kernels import NOTICE

pytestmark = pytest.mark.machine_code
SOLVE = """
import sys, casadi as ca, casppd
x = ca.SX.sym("x")
print(casppd.nlpsol("S", "ppd", {"x": x, "f": ca.cosh(x - 1)}, {"ppd.print_level": 0})()["x"], "numba" in sys.modules)
"""
# Stands in for the children. It hands over the code of the real cache, once `{job}` has been spoilt by `{fault}`.
CHILD = """
import os, pathlib, signal, time
from casppd.compilation import cache
from casppd.doctor import checks, child

log = pathlib.Path({log!r})
real = cache.load(pathlib.Path({real!r}, child.kernels.cache_key() + cache.SUFFIX))

def compile(module):
    with log.open("a") as file:
        print(module, file=file)
    time.sleep(0.02)
    return real[module]

def die_after(count):
    made = []
    return lambda module: made.append(1) or (compile(module) if len(made) <= count else os.kill(os.getpid(), 9))

def main(job, *rest):
    child._object_code = compile
    if job == {job!r}:
        {fault}
    child.main(job, *rest)
"""


@pytest.fixture
def with_child(tmp_path):
    """The environment and the script of a first use."""

    def prepared(job="", fault="pass"):
        load_kernels()
        source = CHILD.format(log=str(tmp_path / "log"), real=str(cache.folder()), job=job, fault=fault)
        (tmp_path / "stand_in.py").write_text(source)
        start = "import casppd.compilation.children as children; children.CHILD = 'stand_in'"
        return {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(tmp_path)}, start

    return prepared


def test_a_cached_solve_does_not_import_numba():
    load_kernels()
    done = run_python("-c", SOLVE, NUMBA_DISABLE_JIT="1")
    assert done.stdout.split() == ["1", "False"] and NOTICE not in done.stderr


def test_a_first_solve_by_patterns_imports_nothing_slow():
    load_kernels()
    script = """
import sys, casadi as ca, casppd
opti, before = casppd.Opti(), set(sys.modules)
x = opti.variable(300)
opti.minimize(sum(ca.cosh(x[k] - x[k - 1] - 0.001) for k in range(300)))
opti.subject_to(x >= 1)
opti.solver("ppd", {"ppd.print_level": 0})
print(opti.solve().stats()["evaluation"][:8], *{"numpy.ma", "numpy.random", "scipy"} & (set(sys.modules) - before))
"""
    assert run_python("-c", script).stdout.split() == ["patterns"]


def test_processes_that_start_together_compile_once_and_mend_a_damaged_cache(with_child, tmp_path):
    environment, start = with_child()
    entry = tmp_path / "casppd" / f"{kernels.cache_key()}{cache.SUFFIX}"
    entry.parent.mkdir()
    entry.write_bytes((cache.folder() / entry.name).read_bytes()[:-9] + b"x" * 9)
    command, pipe = [sys.executable, "-c", start + SOLVE], subprocess.PIPE
    users = [subprocess.Popen(command, env=user_environment(**environment), stdout=pipe, text=True) for _ in range(3)]
    assert [user.communicate(timeout=200)[0].split() for user in users] == [["1", "False"]] * 3
    assert sorted((tmp_path / "log").read_text().split()) == sorted(cache.read(kernels.cache_key()))
    assert NOTICE not in run_python("-c", SOLVE, **environment).stderr


@pytest.mark.parametrize(
    ("job", "fault", "cause"),
    [
        ("compiling", "child._object_code = lambda module: 1 / 0", "compiling them failed: ZeroDivisionError"),
        ("checking", "child.check_solves = os.abort", "checking them crashed"),
        ("checking", "checks.ops.compute = lambda *given: 7.0", "functions came out as [7."),
    ],
)
def test_a_fault_leads_to_plain_python_with_its_cause(with_child, job, fault, cause):
    environment, start = with_child(job, fault)
    first, second = (run_python("-c", start + SOLVE * 2, **environment) for _ in range(2))
    for done in (first, second):
        assert done.stdout.split() == ["1", "False"] * 2 and done.stderr.count(cause) == 1
    assert NOTICE in first.stderr and NOTICE not in second.stderr


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_killed_children_keep_their_modules_and_the_next_process_goes_on(with_child, tmp_path):
    environment, start = with_child("compiling", "child._object_code = die_after(2)")
    assert "was cut short" in run_python("-c", start + SOLVE, **environment).stderr
    kept = set(cache.load_modules(tmp_path / "casppd", kernels.cache_key()))
    assert len(kept) >= 2 * children.MOST_TRIES
    (tmp_path / "log").unlink()
    with_child()
    assert "plain Python" not in run_python("-c", start + SOLVE, **environment).stderr
    assert set((tmp_path / "log").read_text().split()) == cache.read(kernels.cache_key()).keys() - kept
    assert not cache.stored_modules(tmp_path / "casppd", kernels.cache_key())


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_a_failed_check_is_noticed_where_exit_codes_are_lost(with_child):
    environment, start = with_child("checking", "checks.ops.compute = lambda *given: 7.0")
    start += "; import signal; signal.signal(signal.SIGCHLD, signal.SIG_IGN)"
    assert "functions came out as [7." in run_python("-c", start + SOLVE, **environment).stderr


def test_a_lock_is_awaited_only_while_its_holder_shows_life(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(cache, "HEARTBEAT_SECONDS", 0.01)
    monkeypatch.setattr(cache, "SILENCE_SECONDS", 0.3)
    order = []

    def second():
        with cache.locked("key"):
            order.append("second")

    with ThreadPoolExecutor(1) as pool:
        with cache.locked("key"):
            waiting = pool.submit(second)
            time.sleep(0.8)
            order.append("first")
        waiting.result()
        with filelock.FileLock(tmp_path / "key.lock"):
            pool.submit(second).result(timeout=60)
    assert order == ["first", "second", "second"]


def test_features_count_without_a_processors_name(monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "-avx2")
    assert linker._processor.__wrapped__()[1] == "-avx2"


def test_progress_needs_only_write_and_flush(monkeypatch):
    said = []
    monkeypatch.setattr(sys, "stderr", types.SimpleNamespace(write=said.append, flush=lambda: None))
    with kernels._progress() as show:
        show(1, 2)
    assert NOTICE in said


def test_the_doctor_reports_a_fault_and_tries_again(with_child):
    doctor = "; from casppd.cli import main; raise SystemExit(main(['doctor']))"
    environment, start = with_child("checking", "child.check_solves = os.abort")
    done = run_python("-c", start + doctor, check=False, **environment)
    assert done.returncode == 1 and "plain Python, because checking them crashed" in done.stdout
    with_child()
    assert "machine code" in run_python("-c", start + doctor, **environment).stdout


def test_the_doctor_passes_here(capsys):
    assert main(["doctor"]) == 0
    assert re.search(rf"numpy +{np.__version__}.*cache.*check +passed", capsys.readouterr().out, re.DOTALL)


def test_progress_is_shown_on_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with kernels._progress() as show:
        show(3, 4)
    assert "75%" in capsys.readouterr().err


@pytest.mark.parametrize(
    "change", [("frozen", True), ("executable", str(ROOT / "missing" / "python")), ("executable", sys.executable)]
)
def test_an_application_that_cannot_start_this_python_compiles_by_itself(change, monkeypatch, tmp_path):
    """The last starts, but has another key, as another Python would."""
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    monkeypatch.setattr(sys, *change, raising=False)
    monkeypatch.setattr(kernels, "waiting", {"casppd.arrays": [arrays.largest]})
    codes = kernels._compile("key", ["casppd.arrays"], lambda done, total: None)
    assert b"casppd.arrays.largest" in codes["casppd.arrays"]
    assert cache.read("key") == codes and not cache.failure("key")


def digest_of(folder):
    return cache.package_digest(importlib.util.spec_from_file_location("casppd", folder / "__init__.py"))


def test_the_key_covers_every_module(tmp_path):
    copy = shutil.copytree(cache.PACKAGE, tmp_path / "casppd", ignore=shutil.ignore_patterns("__pycache__"))
    spec = importlib.util.spec_from_file_location("casppd", copy / "__init__.py")
    assert {each.origin for each in cache._modules(spec)} == set(map(str, copy.rglob("*.py")))
    assert digest_of(copy) == cache.SOURCES
    with (copy / "linalg" / "lanes.py").open("a") as file:
        file.write("\n")
    assert digest_of(copy) != cache.SOURCES


def test_releases_in_zip_files_have_keys_of_their_own(tmp_path):
    digests = set()
    for width in (4, 8):
        with zipfile.ZipFile(tmp_path / f"{width}.zip", "w") as archive:
            for name, text in {"__init__": "", "linalg/__init__": "", "linalg/lanes": f"WIDTH = {width}"}.items():
                archive.writestr(f"casppd/{name}.py", text)
        digests.add(cache.package_digest(zipimport.zipimporter(str(tmp_path / f"{width}.zip")).find_spec("casppd")))
    assert len(digests - {None}) == 2


@pytest.mark.parametrize(
    "change", [(np, "__version__", "9"), (cache, "numba_version", lambda: "9"), (kernels, "MODE", "")]
)
def test_the_key_covers_versions_and_the_mode(change, monkeypatch):
    before = kernels.cache_key()
    assert cache.numba_version() == importlib.import_module("numba").__version__
    monkeypatch.setattr(*change)
    assert kernels.cache_key() != before


def test_old_entries_are_deleted(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: tmp_path)
    for days, name in [*((k + 1, f"{k}.kernels") for k in range(12)), (1, "new.o"), (40, "old.o"), (40, "notes.txt")]:
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (time.time() - days * cache.DAY,) * 2)
    cache.write("latest", {"module": b"code"})
    kept = {"latest.kernels", "new.o", "notes.txt", *(f"{k}.kernels" for k in range(cache.ENTRIES_KEPT - 1))}
    assert {path.name for path in tmp_path.iterdir()} == kept and cache.read("latest") == {"module": b"code"}


def test_the_tests_check_the_types_of_arguments():
    with pytest.raises(TypeError, match="argument 0"):
        arrays.largest(np.arange(4.0)[::2])


@pytest.mark.skipif(declarations.MODE != "checked", reason="needs CASPPD_KERNELS=checked")
def test_an_overrun_is_caught():
    from casppd.derivatives.scalar.graph import Writer, find_degrees

    with pytest.raises(IndexError, match="out of bounds.*find_degrees"):
        find_degrees(Writer(3).finish([3]), np.zeros(3, np.uint8))


def test_one_module_has_the_private_names_of_numba():
    imports = re.compile(r"^\s*(?:from|import) (?:numba\.(?!extending)|llvmlite\.(?!ir|binding\b))", re.MULTILINE)
    assert [path.name for path in (ROOT / "casppd").rglob("*.py") if imports.search(path.read_text())] == [
        "internals.py"
    ]

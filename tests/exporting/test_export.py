"""casppd.export as a user meets it: the files, the report, the interfaces and the refusals."""

import re
import shutil
import sys

import casadi as ca
import numpy as np
import pytest
from exported import (
    INVALID_ARGUMENT,
    OTHER_BOUNDS,
    external,
    needs_compiler,
    numbers_in,
    run,
    run_program,
    strict_flags,
)
from helpers import QUIET, ROOT, flat, hs71, ipopt, ppd

import casppd
from casppd.exporting import source
from casppd.exporting.ctext import identifiers
from casppd.exporting.library import find_compiler

FILES = ["S.c", "S.h", "example/CMakeLists.txt", "example/main.c"]


@pytest.fixture(autouse=True)
def strict():
    with strict_flags():
        yield


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")


def listed(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def parabola(name="S", options=None):
    x = ca.SX.sym("x")
    return casppd.nlpsol(name, "ppd", {"x": x, "f": (x - 1) ** 2}, QUIET | (options or {}))


def export_unchecked(solver, folder):
    with pytest.warns(UserWarning, match="unchecked"):
        return casppd.export(solver, folder)


@needs_compiler
def test_report_example_and_external_interface(tmp_path, capfd):
    nlp, arguments = hs71()
    solver = casppd.nlpsol("S", "ppd", nlp)
    report = casppd.export(solver, tmp_path, **arguments)
    assert listed(tmp_path) == FILES and capfd.readouterr().out == ""
    assert report.checked and report.agrees and report.solved == report.calls > 1 and report.difference < 1e-6
    assert report.iterations > 0 and report.seconds > 0 and report.code_bytes > 0 and "agreement" in str(report)
    assert f"S_WORKSPACE_BYTES {report.workspace_bytes}\n" in (tmp_path / "S.h").read_text()

    expected = ipopt(nlp)(**arguments)
    printed = run_program(tmp_path, tmp_path / "S.c", tmp_path / "example" / "main.c").splitlines()
    np.testing.assert_allclose(numbers_in(printed[1]), flat(expected["x"]), atol=1e-6)

    function = external(tmp_path, "S")
    assert function.name_in() == solver.name_in()
    assert function.name_out() == [*solver.name_out(), "status", "iterations"]
    assert all(function.size_in(name) == solver.size_in(name) for name in solver.name_in())
    result = function(**arguments)
    assert result["status"] == 0 and result["iterations"] > 0
    np.testing.assert_allclose(result["lam_g"], expected["lam_g"], atol=1e-6)
    without_guess = {name: value for name, value in arguments.items() if name != "x0"}
    np.testing.assert_array_equal(function(**without_guess)["x"], result["x"])
    assert function(x0=arguments["x0"])["status"] == OTHER_BOUNDS


@needs_compiler
def test_opti_function_with_awkward_names(tmp_path):
    opti = casppd.Opti()
    x, target, radius = opti.variable(2, 2), opti.parameter(2, 2), opti.parameter()
    ball = ca.sumsqr(x) <= radius**2
    opti.set_linear_scale(x, 4.0, 1.0)
    opti.minimize(ca.sumsqr(x - target))
    opti.subject_to(ball)
    opti.solver("ppd", QUIET)
    names = ["target */ ??/", "double"], ["2x", "λ", "diagonal"]
    function = opti.to_function("nearest", [target, radius], [x, opti.dual(ball), ca.diag(ca.diag(x))], *names)
    assert casppd.export(function, tmp_path, np.ones((2, 2)), double=1.5).agrees
    assert "status 0" in run_program(tmp_path, tmp_path / "nearest.c", tmp_path / "example" / "main.c")

    exported, wanted = external(tmp_path, "nearest"), np.array([[1.0, 2.0], [2.0, -4.0]])
    assert (exported.name_in(), exported.name_out()[:3]) == names
    nearest, multiplier, diagonal, status, _ = exported(wanted, 2.5)
    assert status == 0 and float(multiplier) == pytest.approx(1.0) and diagonal.sparsity() == ca.Sparsity.diag(2)
    np.testing.assert_allclose(nearest, wanted / 2, atol=1e-7)
    assert exported(wanted, np.nan)[3] == INVALID_ARGUMENT


@needs_compiler
def test_check_notices_wrong_code(tmp_path, monkeypatch):
    template = source.template

    def with_a_fault(*arguments, **fields):
        return template(*arguments, **fields).replace("*call->f = s->", "*call->f = 1e-3 + s->")

    monkeypatch.setattr(source, "template", with_a_fault)
    with pytest.warns(UserWarning, match="largest difference of 1.0e-03"):
        report = casppd.export(parabola(), tmp_path)
    assert report.checked and not report.agrees and "NO" in str(report)


@needs_compiler
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("nm"), reason="needs nm and an ELF object")
def test_code_needs_libm_alone_and_two_solvers_link(tmp_path):
    for name in ("first", "second"):
        casppd.export(parabola(name), tmp_path)
    (tmp_path / "both.c").write_text(
        '#include "first.h"\n#include "second.h"\n'
        "int main(void) { return first_n_in() != second_n_in() || sizeof(first_workspace) != FIRST_WORKSPACE_BYTES; }\n"
    )
    run_program(tmp_path, *tmp_path.glob("*.c"))
    run(*find_compiler(), "-c", "-fno-pic", "-fno-stack-protector", tmp_path / "first.c", "-o", tmp_path / "first.o")
    symbols = re.findall(r" (\w) _?(\w+)$", run("nm", tmp_path / "first.o"), re.MULTILINE)
    assert {name for kind, name in symbols if kind == "U"} <= {"fmod", "log", "pow", "sqrt", "memcpy", "memset"}
    assert [name for kind, name in symbols if kind in "bBdDC"] == []


def test_without_a_compiler_the_files_are_unchecked(tmp_path, no_compiler):
    report = export_unchecked(parabola(), tmp_path / "new" / "folder")
    assert listed(tmp_path / "new" / "folder") == FILES
    assert not report.checked and report.agrees is None and report.workspace_bytes > 0
    assert re.search("unchecked.*no-such-compiler", str(report))


@pytest.mark.parametrize("place", FILES)
def test_foreign_file_stops_the_export(tmp_path, no_compiler, place):
    (tmp_path / "example").mkdir()
    (tmp_path / place).write_bytes(b"\xff mine")
    with pytest.raises(FileExistsError, match="did not write"):
        casppd.export(parabola(), tmp_path)
    assert listed(tmp_path) == [place] and (tmp_path / place).read_bytes() == b"\xff mine"


def test_own_files_are_replaced_until_they_are_edited(tmp_path, no_compiler):
    export_unchecked(parabola(), tmp_path)
    header, main = tmp_path / "S.h", tmp_path / "example" / "main.c"
    header.write_bytes(header.read_bytes().replace(b"\n", b"\r\n"))  # as git may do
    edited = main.read_text() + "/* mine */\n"
    main.write_text(edited)
    report = export_unchecked(parabola(options={"ppd.tol": 1e-5}), tmp_path)
    assert report.kept == [main] and main.read_text() == edited and "{1e-05," in header.read_text()
    header.write_text(header.read_text() + "/* mine */\n")
    with pytest.raises(FileExistsError, match="has been edited"):
        casppd.export(parabola(), tmp_path)


class Doubling(ca.Callback):
    def __init__(self):
        ca.Callback.__init__(self)
        self.construct("doubling", {"enable_fd": True})

    def eval(self, inputs):
        return [2 * inputs[0]]


def calling(function):
    x = ca.MX.sym("x")
    return ppd({"x": x, "f": (function(x) - 1) ** 2})


def decay(kind):
    state = ca.MX.sym("state")
    step = ca.integrator("decay", kind, {"x": state, "ode": -state}, 0, 1)
    return lambda x: step(x0=x)["xf"]


DOUBLING = Doubling()


@pytest.mark.filterwarnings("ignore:CasADi cannot form")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: calling(DOUBLING), "'doubling' is a Callback"),
        (lambda: calling(lambda x: ca.sum2(DOUBLING.map(2)(ca.horzcat(x, x)))), "'doubling' is a Callback"),
        (lambda: calling(decay("cvodes")), "'decay' is a CVODES integrator"),
        (lambda: calling(decay("rk")), "'decay' is an integrator.*simplify"),
        (lambda: calling(lambda x: x.monitor("x")), "prints"),
        (lambda: parabola(options={"ppd.omega": 1e-3}), "option omega"),
        (lambda: parabola("exp"), "name 'exp'"),
        (lambda: parabola("take_steps"), "would define take_steps"),
        (lambda: parabola("is"), "would define IS_SOLVED"),
    ],
)
def test_refusal_names_the_cause_and_writes_nothing(tmp_path, make, message):
    with pytest.raises(ValueError, match=message):
        casppd.export(make(), tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"x": 1}, "Unknown argument 'x'"), ({"x0": np.nan}, "x0.*NaN"), ({"x0": ca.MX.sym("x")}, "no symbols")],
)
def test_bad_typical_call(tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        casppd.export(parabola(), tmp_path, **arguments)


def test_only_our_solvers_are_taken(tmp_path):
    with pytest.raises(TypeError, match="casppd.nlpsol"):
        casppd.export(ipopt(hs71()[0]), tmp_path)
    with pytest.raises(RuntimeError, match="casppd.export"):
        parabola().generate("solver.c")


def test_identifiers_are_safe_and_distinct():
    names = ["a b", "a_b", "a-b", "int", "2", "*/", "θ", "x\n", "_Bool"]
    assert identifiers(names) == ["a_b_2", "a_b", "a_b_3", "int_", "n2", "unnamed", "unnamed_2", "x", "Bool"]


@needs_compiler
@pytest.mark.machine_code
def test_programs_in_the_manual(tmp_path, monkeypatch):
    """Each prints what the comment after its printf says."""
    page = (ROOT / "docs" / "deployment.md").read_text()
    monkeypatch.chdir(tmp_path)
    with strict_flags():
        exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    programs = re.findall(r"```c\n(.*?)```", page, re.DOTALL)
    for program, source_file in zip(programs, ["robot/arm.c", "disc/nearest.c"], strict=True):
        (tmp_path / "program.c").write_text(program)
        printed = run_program((tmp_path / source_file).parent, "program.c", source_file)
        assert printed.strip() == re.search(r"printf.*/\* (.*) \*/", program)[1]

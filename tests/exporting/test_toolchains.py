"""Exported code under the sanitizers, CMake, a C++ compiler and a cross compiler. .ci/run installs what they need."""

import re
from pathlib import Path

import casadi as ca
import pytest
from exported import STRICT, run, run_program
from helpers import QUIET, ROOT, model, ppd

import casppd
from casppd import control

pytestmark = pytest.mark.integration

SANITIZED = ("-O1", "-g", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
CORTEX_M7 = ("-mcpu=cortex-m7", "-mthumb", "-mfpu=fpv5-d16", "-mfloat-abi=hard", "-O2", "-ffunction-sections")
HERE = Path(__file__).parent
KIBIBYTE = 1024


@pytest.fixture
def shooting(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "models" / "shooting")
    return lambda name: model(f"shooting/{name}")["problem"]


def as_controller(problem, stages):
    from _stages import for_controller

    return problem(stages, for_controller)[0].controller(control.Shooting(stages))


def opti_function():
    opti = casppd.Opti()
    x, p = opti.variable(3), opti.parameter(2)
    table = ca.interpolant("table", "bspline", [range(-3, 4)], [9, 4, 1, 0, 1, 4, 9])
    opti.minimize(table(x[0] - p[0]) - x[1] * x[2] + ca.exp(p[1] * x[2]))
    opti.subject_to([ca.sumsqr(x) <= 4, x[1] >= p[1], x[0] + x[1] == p[0]])
    opti.solver("ppd", QUIET)
    return opti.to_function("S", [p, x], [x, opti.lam_g])


@pytest.mark.parametrize("kind", ["nlpsol", "opti"])
def test_solver_under_the_sanitizers(tmp_path, shooting, kind):
    if kind == "nlpsol":
        nlp, arguments = shooting("pendulum_on_cart")(20)
        assert casppd.export(ppd(nlp), tmp_path, **arguments).solved
    else:
        assert casppd.export(opti_function(), tmp_path, [1, 0.5], 1).agrees
    assert "status 0" in run_program(tmp_path, tmp_path / "S.c", tmp_path / "example" / "main.c", flags=SANITIZED)
    statuses = set(run_program(tmp_path, HERE / "rough_calls.c", flags=SANITIZED).split())
    assert {"0", "3"} < statuses


def test_controller_under_the_sanitizers(tmp_path):
    ocp = control.Problem(final_time=1.0)
    x, u = ocp.state("x", 2, upper=[1, 2]), ocp.control("u", lower=-3, upper=3)
    goal = ocp.signal("goal", [0, 1, 2], [0, 2, -1], kind="hold") + ocp.parameter("offset", value=0)
    ocp.set_der(x, [x[1], u - ca.sin(x[0] + ocp.t)])
    ocp.subject_to(ocp.der(u) <= 20)
    ocp.minimize(ocp.integral((x[0] - goal) ** 2 + 0.01 * u**2))
    assert ocp.controller(control.Radau([0, 0.1, 0.2, 0.5, 1])).export(tmp_path).agrees
    printed = run_program(tmp_path, tmp_path / "controller.c", HERE / "rough_steps.c", flags=SANITIZED)
    assert {"solved", "relaxed", "fallback"} == set(printed.split())


def test_cmake_and_cpp(tmp_path, shooting):
    assert as_controller(shooting("van_der_pol"), 10).export(tmp_path).agrees
    run("cmake", "-S", tmp_path / "example", "-B", tmp_path / "build", f"-DCMAKE_C_FLAGS={' '.join(STRICT)}")
    run("cmake", "--build", tmp_path / "build")
    assert run(tmp_path / "build" / "example").count("status 0") == 10
    run("c++", "-Wall", "-Wextra", "-Werror", "-fsyntax-only", "-xc++", tmp_path / "controller.h")


@pytest.mark.parametrize(("name", "stages"), [("van_der_pol", 20), ("planar_quadrotor", 40)])
def test_cortex_m7(tmp_path, shooting, name, stages):
    """Linked without system calls, so that any allocation or I/O would be missing. The figures are the docs'."""
    as_controller(shooting(name), stages).export(tmp_path)
    program = tmp_path / "firmware.elf"
    compiler = ("arm-none-eabi-gcc", *STRICT, *CORTEX_M7, "-I", tmp_path)
    run(*compiler, "-fstack-usage", "-c", tmp_path / "controller.c", "-o", tmp_path / "controller.o")
    linking = ("-nostartfiles", "--specs=nano.specs", "-Wl,--gc-sections,--entry=main")
    run(*compiler, *linking, HERE / "firmware.c", tmp_path / "controller.o", "-o", program, "-lm")

    text, data, zeroed = map(int, run("arm-none-eabi-size", program).splitlines()[1].split()[:3])
    frames = (tmp_path / "controller.su").read_text()
    assert "dynamic" not in frames
    stack = sum(map(int, re.findall(r"\t(\d+)\t", frames)))  # without recursion, no chain of calls needs more
    measured = [size / KIBIBYTE for size in (text + data, data + zeroed, stack)]
    row = re.search(rf"`{name}`, {stages} stages.*", (ROOT / "docs" / "deployment.md").read_text())[0]
    stated = [float(figure) for figure in re.findall(r"([\d.]+) KiB", row)]
    assert measured == pytest.approx(stated, rel=0.1, abs=1)

import casadi as ca
import numpy as np
import pytest
from helpers import QUIET, ROOT, model

from casppd import control

SILENT = QUIET | {"print_time": False, "ipopt.sb": "yes"}
SCHEMES = [control.Radau, control.FiniteElements]
PAPER_MODELS = sorted(path.stem for path in (ROOT / "models" / "paper").glob("*.py"))


def hager_state(t):
    return (2 * np.exp(3 * t) + np.e**3) / ((2 + np.e**3) * np.exp(1.5 * t))


def solved(name, scheme, solver="ppd", **options):
    names = model(f"paper/{name}")
    mesh = names["MESH"]
    if scheme is control.Radau:  # on coarser meshes the drug treatment has several spurious minima
        mesh = {"elements": max(mesh["elements"], 100), "degree": 3}
    solution = names["problem"]().solve(scheme(**mesh), solver, SILENT | options)
    assert solution.success
    return solution, [names[key] for key in ("REFERENCE", "OTHER_MINIMUM") if key in names]


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("name", PAPER_MODELS)
@pytest.mark.machine_code
def test_the_papers_problems_reach_their_references(name, scheme):
    solution, references = solved(name, scheme)
    assert any(solution.objective == pytest.approx(reference, rel=2e-3, abs=1e-5) for reference in references)


@pytest.mark.parametrize("name", ["hager", "bryson_denham"])
@pytest.mark.machine_code
def test_the_papers_method_takes_one_iteration_on_the_qps(name):
    solution, (reference,) = solved(name, control.FiniteElements, **{"ppd.method": "paper"})
    assert solution.stats()["iter_count"] == 1 and solution.objective == pytest.approx(reference, rel=2e-3)


@pytest.mark.machine_code
def test_singular_arc_is_resolved():
    solution, _ = solved("aly_chan", control.FiniteElements)
    t = np.linspace(0, np.pi / 2, 1001)
    error = solution.value("u", t) + np.sin(t)
    assert np.sqrt(np.mean(error**2)) < 1e-2 and np.abs(error[100:901]).max() < 1e-2


@pytest.mark.parametrize("scheme", SCHEMES)
def test_ipopt_minimises_the_same_function(scheme):
    ocp = model("paper/bryson_denham")["problem"]()
    ocp.subject_to(ocp._statement.stack("symbol", "control") >= -5.5)
    ocp.subject_to(ca.sumsqr(ocp._statement.stack("symbol", "state")) <= 0.99 + ocp.t * (1 - ocp.t) + 0.02)
    ours, theirs = (ocp.solve(scheme(8, 3), solver, SILENT) for solver in ("ppd", "ipopt"))
    assert ours.success and theirs.success and ours.objective == pytest.approx(theirs.objective, rel=1e-5)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize(
    "scheme", [control.Radau, lambda *mesh: control.FiniteElements(*mesh, omega=1e-9, rho=0)], ids=["radau", "elements"]
)
def test_order_of_convergence(scheme, degree):
    """The state of Hager's problem converges like h^(degree + 1) between the mesh points."""
    t = np.linspace(0, 1, 401)
    ocp = model("paper/hager")["problem"]()
    errors = [np.abs(ocp.solve(scheme(n, degree), opts=QUIET).value("x", t) - hager_state(t)).max() for n in (4, 8, 16)]
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(degree + 1, abs=0.4)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_implicit_dynamics_algebraic_equation_and_graded_mesh(scheme):
    """Hager's problem again, in disguise and with awkward nominal sizes."""
    ocp = control.Problem()
    x, u, z = ocp.state("x", nominal=3, guess=1), ocp.control("u", nominal=0.5), ocp.algebraic("z", nominal=2)
    ocp.subject_to([(1 + x**2) * (ocp.der(x) - z) == 0, z == x / 2 + u, ocp.initial(x) == 1])
    ocp.minimize(ocp.integral(x**2) + ocp.integral(u**2) / 2, nominal=2)
    solution = ocp.solve(scheme(np.linspace(0, 2, 11) ** 2, 4), opts=QUIET)
    np.testing.assert_allclose(solution.mesh, np.linspace(0, 1, 11) ** 2)
    np.testing.assert_allclose(solution.value(x), hager_state(solution.mesh), atol=1e-4)
    assert solution.value(ocp.der(x) - x / 2 - u, 0.37) == pytest.approx(0, abs=1e-3)
    assert solution.objective == pytest.approx(0.8641644978, rel=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_free_time_free_parameter_and_integral_constraint(scheme):
    """Cover a unit distance at the constant speed s, for a cost T + s^2 that is least at s^3 = 1/2."""
    ocp = control.Problem(final_time=(0.1, 1, 10))
    speed, x = ocp.variable("speed", lower=0, guess=1), ocp.state("x")
    ocp.set_der(x, 2 * ocp.t)
    ocp.subject_to([ocp.initial(x) == 0, ocp.integral(speed) >= 1])
    ocp.minimize(ca.sqrt(ocp.final(x) + 1e-12) + speed**2)
    ocp.set_initial(x, lambda t: t**2)
    solution = ocp.solve(scheme(4, 3), opts=QUIET)
    assert (solution.value(speed), solution.final_time) == pytest.approx((2 ** (-1 / 3), 2 ** (1 / 3)), rel=1e-4)


@pytest.mark.parametrize("expand", [True, False])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_table_in_the_dynamics_and_limited_effort(scheme, expand):
    """With gain 1 + t and unit effort, Cauchy and Schwarz give the farthest reach, sqrt(7 / 3)."""
    gain = ca.interpolant("gain", "linear", [[0.0, 1.0]], [1.0, 2.0])
    ocp = control.Problem(final_time=1.0)
    x, u = ocp.state("x"), ocp.control("u")
    ocp.set_der(x, gain(ocp.t) * u)
    ocp.subject_to([ocp.initial(x) == 0, ocp.integral(u**2) <= 1])
    ocp.minimize(-ocp.final(x))
    solution = ocp.solve(scheme([0, 0.2, 1], 3), opts=SILENT | {"expand": expand})
    assert solution.success and solution.objective == pytest.approx(-np.sqrt(7 / 3), abs=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_element_without_controls(scheme):
    ocp = control.Problem(final_time=1.0)
    x = ocp.state("x")
    ocp.set_der(x, -x)
    ocp.subject_to(ocp.initial(x) == 1)
    solution = ocp.solve(scheme(1, 6), opts=SILENT | {"expand": False})
    assert solution.success and solution.value("x")[-1] == pytest.approx(np.exp(-1), abs=1e-4)


def test_parameter_changes_between_solves_of_one_transcription():
    ocp = control.Problem()
    x, u, start = ocp.state("x"), ocp.control("u"), ocp.parameter("start", value=1)
    ocp.set_der(x, u)
    ocp.subject_to([ocp.initial(x) == start, ocp.final(x) == 0, ca.Opti.bounded(-9, u, ca.inf)])
    ocp.minimize(ocp.integral(u**2))
    transcription = ocp.transcribe()
    first = transcription.solve(opts=QUIET)
    ocp.set_value(start, 3)
    assert (first.objective, transcription.solve(opts=QUIET).objective) == pytest.approx((1, 9))


def test_earlier_solution_guesses_for_a_finer_mesh_and_the_residual_falls():
    ocp = model("paper/brachistochrone")["problem"]()
    coarse, cold = (ocp.solve(control.Radau(n), opts=QUIET) for n in (5, 40))
    ocp.set_initial(coarse)
    fine = ocp.solve(control.Radau(40), opts=QUIET)
    assert fine.stats()["iter_count"] <= cold.stats()["iter_count"] / 3
    assert fine.residual().shape == (40,) and 0 < fine.residual().max() < coarse.residual().max() / 100


def test_simulated_guess():
    ocp = control.Problem(2.0)
    x, u, z = ocp.state("x"), ocp.control("u", guess=lambda t: np.cos(t)), ocp.algebraic("z")
    ocp.subject_to([2 * ocp.der(x) == z, z == 2 * u, ocp.initial(x) == 3, ocp.final(x) == 0])
    ocp.simulate_guess()
    guess = ocp.transcribe(control.Radau(4, 1)).arguments["x0"]
    t = np.linspace(0, 2, 5)
    np.testing.assert_allclose(guess, np.r_[3 + np.sin(t), np.outer(np.cos(t[1:]), [1, 2]).ravel()], atol=1e-7)


@pytest.mark.machine_code
def test_plot_draws_each_function():
    solution, _ = solved("container_crane", control.Radau)
    axes = solution.plot()
    assert [panel.get_ylabel() for panel in axes] == ["x", "u"]
    assert axes[0].lines[1].get_ydata()[[0, -1]] == pytest.approx([22, 14])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda ocp, x, u: ocp.solve(), "state 'x' has no dynamics"),
        (lambda ocp, x, u: (ocp.subject_to(ocp.der(x[0]) == u), ocp.solve()), "Entry 1 of state 'x' has no dynamics"),
        (lambda ocp, x, u: (ocp.set_der(x, x), ocp.algebraic("z"), ocp.solve()), "algebraic 'z' is in no equation"),
        (lambda ocp, x, u: ocp.set_der(x, u), "state 'x' has size 2, but its derivative has 1"),
        (lambda ocp, x, u: ocp.set_der(u, u), "whole state of this problem, not u"),
        (lambda ocp, x, u: ocp.set_der(x, ca.MX.sym("stranger", 2)), "contains stranger"),
        (lambda ocp, x, u: ocp.der(ocp.algebraic("z")), "z is none"),
        (lambda ocp, x, u: ocp.state("x"), "'x' is taken"),
        (lambda ocp, x, u: ocp.state("y", 2, lower=[0, 0, 0]), "lower of state 'y' has 3 entries"),
        (lambda ocp, x, u: ocp.control("v", lower=1, upper=0), "control 'v' has lower"),
        (lambda ocp, x, u: ocp.state("y", nominal=0), "nominal of state 'y'"),
        (lambda ocp, x, u: ocp.minimize(u**2), "contains u; use integral"),
        (lambda ocp, x, u: ocp.subject_to(u + 1), "must compare"),
        (lambda ocp, x, u: ocp.subject_to(u <= ocp.final(u)), r"contains final\(u\)"),
        (lambda ocp, x, u: control.Radau([0, 0.5, 0.5, 1]), "mesh point 2 is 0.5"),
        (lambda ocp, x, u: control.FiniteElements(0), "positive integer"),
        (lambda ocp, x, u: control.Radau(5, degree=0), "degree must be"),
        (lambda ocp, x, u: control.Problem(-1), "final_time must be"),
        (lambda ocp, x, u: (ocp.set_der(x, x), ocp.solve(opts=QUIET).value(x, 1.5)), "t = 1.5 is outside"),
    ],
)
def test_ill_stated_problem_names_the_culprit(mistake, message):
    ocp = control.Problem()
    with pytest.raises(ValueError, match=message):
        mistake(ocp, ocp.state("x", 2), ocp.control("u"))

import casadi as ca
import numpy as np
import pytest

from casppd import control

SILENT = {"ppd.print_level": 0}
SCHEMES = [control.Radau(6), control.FiniteElements(6, omega=1e-9, rho=0), control.Shooting(6), control.Adaptive()]


def integrator(phase):
    x, u = phase.state("x"), phase.control("u")
    phase.set_der(x, u)
    return x, phase.integral(u**2)


def fork():
    """From 0 over a trunk of length 1 to 3 after 1 more, or to 1 after 2 more and a jump of -1. The fork is at 1.6."""
    ocp = control.Problem(1.0)
    left, right = ocp.phase("left", 1.0), ocp.phase("right", 2.0, after=ocp)
    (x, a), (y, b), (z, c) = map(integrator, (ocp, left, right))
    right.jump(z, -1)
    ocp.subject_to([ocp.initial(x) == 0, left.final(y) == 3, right.final(z) == 1])
    ocp.minimize(a + b + c)
    return ocp, x, z


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_branches_with_a_jump(scheme):
    ocp, x, z = fork()
    solution = ocp.solve(scheme, opts=SILENT)
    assert solution.success and solution.final_time == 3
    assert solution.objective == pytest.approx(1.6**2 + 1.4**2 + 0.4**2 / 2, rel=1e-6)
    np.testing.assert_allclose(solution.value(x, [0.5, 1, 1.5]), [0.8, 1.6, 2.3], atol=1e-6)
    np.testing.assert_allclose(solution.value(z, [0.5, 1, 3]), [0.8, 0.6, 1], atol=1e-6)
    np.testing.assert_allclose(solution.phase("right").value("x", 1.5), 0.7, atol=1e-6)
    np.testing.assert_allclose(solution.costate(z, [0, 0.5, 2]), [-3.2, -3.2, -0.4], atol=1e-5)
    np.testing.assert_allclose(solution.phase("left").hamiltonian(), -(1.4**2), atol=1e-5)
    np.testing.assert_allclose(solution.simulate().value(z, 3), 1, atol=1e-6)
    assert solution.phase("right").initial_time == 1 and np.isnan(solution.value("x")[-1])
    assert len(solution.plot()) == 2


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
def test_free_durations_and_a_bounce(scheme):
    """A ball falls from 5 m under 10 m/s^2, and rebounds at half its speed to the top of its arc."""
    ocp = control.Problem((0.1, 0.7, 5))
    rise = ocp.phase("rise", (0.1, 1, 5))
    for phase in (ocp, rise):
        h, v, clock = phase.state("h"), phase.state("v"), phase.state("clock")
        phase.set_der(h, v)
        phase.set_der(v, -10)
        phase.set_der(clock, 2 * phase.t)
        if phase is ocp:
            ocp.subject_to([ocp.initial([h, v, clock]) == [5, 0, 0], ocp.final(h) == 0])
    rise.jump(v, -1.5 * v)
    ocp.subject_to(rise.final(v) == 0)
    ocp.simulate_guess()
    assert ocp.transcribe(control.Radau(1, 1)).arguments["x0"][7] == pytest.approx(3.5)  # v after the guessed bounce
    solution = ocp.solve(scheme, opts=SILENT)
    found = [solution.value(each) for each in (rise.initial_time, rise.final_time, rise.final(h), rise.final(clock))]
    np.testing.assert_allclose(found, [1, 1.5, 1.25, 1.5**2], rtol=1e-6)


def test_a_solution_is_the_guess_of_every_phase():
    ocp, *_ = fork()
    ocp.set_initial(ocp.solve(control.Radau(3), opts=SILENT))
    guess = ocp.transcribe(control.Radau(1, 1)).arguments["x0"]
    np.testing.assert_allclose(guess, [0, 1.6, 1.6, 1.6, 3, 1.4, 0.6, 1, 0.2], atol=1e-7)


def test_errors_name_the_phase_and_the_symbol():
    ocp, x, z = fork()
    late = ocp.phase("late")
    with pytest.raises(ValueError, match="phase 'late', but contains x of phase 'first'"):
        late.subject_to(x <= 1)
    with pytest.raises(ValueError, match="state 'x' has size 2 in phase 'late', but 1 in phase 'right'"):
        late.state("x", 2)
    w = late.state("w")
    with pytest.raises(ValueError, match="state 'w' of phase 'late' has no dynamics"):
        ocp.solve()
    with pytest.raises(ValueError, match="jump of state 'w' in phase 'late' needs a state of that name"):
        late.jump(w, 1)
    with pytest.raises(ValueError, match="state of phase 'late', not x of phase 'right'"):
        late.set_der(z, 0)
    with pytest.raises(ValueError, match="duration of phase 'never'"):
        ocp.phase("never", -1)
    with pytest.raises(ValueError, match="'late' is taken"):
        ocp.phase("late")
    with pytest.raises(ValueError, match="after of phase 'lost'"):
        ocp.phase("lost", after=control.Problem())


def test_shooting_refuses_implicit_dynamics():
    ocp = control.Problem()
    ocp.subject_to(ocp.der(ocp.state("x")) == 1)
    with pytest.raises(ValueError, match="explicit dynamics.*state 'x'"):
        ocp.solve(control.Shooting(5))


@pytest.mark.parametrize("scheme", [control.Radau(20), control.FiniteElements(20, omega=1e-9, rho=0)], ids=repr)
@pytest.mark.parametrize("is_implicit", [False, True])
def test_costates_are_in_the_users_units(scheme, is_implicit):
    """The regulator with x' = u and the cost 3 (x^2 + u^2) has the value function 3 tanh(T - t) x^2."""
    ocp = control.Problem(2.0)
    x, u = ocp.state("x", nominal=7), ocp.control("u", nominal=0.3)
    ocp.subject_to(4 * ocp.der(x) == 4 * u, nominal=5) if is_implicit else ocp.set_der(x, u)
    ocp.subject_to(ocp.initial(x) == 5)
    ocp.minimize(3 * ocp.integral(x**2 + u**2), nominal=11)
    solution, t = ocp.solve(scheme, opts=SILENT), np.linspace(0, 2, 7)
    np.testing.assert_allclose(solution.costate("x", t), 30 * np.sinh(2 - t) / np.cosh(2), atol=2e-3)
    np.testing.assert_allclose(solution.hamiltonian(t), 75 / np.cosh(2) ** 2, atol=1e-2)


def test_shooting_has_fourth_order():
    ocp = control.Problem()
    x = ocp.state("x")
    ocp.set_der(x, ca.cos(ocp.t) * x)
    ocp.subject_to(ocp.initial(x) == 1)
    ocp.minimize(ocp.integral(ca.cos(ocp.t) * x))
    coarse, fine = (ocp.solve(control.Shooting(4, steps), opts=SILENT) for steps in (1, 2))
    errors = [abs(each.objective + 1 - np.exp(np.sin(1))) for each in (coarse, fine)]
    assert 12 < errors[0] / errors[1] < 20 and fine.error < 1e-5
    assert fine.value(x, 0.4) == pytest.approx(np.exp(np.sin(0.4)), rel=1e-5)

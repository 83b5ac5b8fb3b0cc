"""Unmodified packages under the redirect: casppd solves, and gives Ipopt's answer."""

import casadi as ca
import numpy as np
import pytest

import casppd

pytestmark = pytest.mark.integration


def with_do_mpc():
    import do_mpc

    model = do_mpc.model.Model("continuous")
    angle, spin, torque = (
        model.set_variable("_x", "angle"),
        model.set_variable("_x", "spin"),
        model.set_variable("_u", "torque"),
    )
    model.set_rhs("angle", spin)
    model.set_rhs("spin", torque - 4 * ca.sin(angle) - 0.1 * spin)
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = 15, 0.1
    mpc.settings.supress_ipopt_output()
    cost = (model.x["angle"] - 0.4) ** 2 + 0.1 * model.x["spin"] ** 2
    mpc.set_objective(mterm=cost, lterm=cost)
    mpc.set_rterm(torque=0.01)
    mpc.bounds["lower", "_u", "torque"], mpc.bounds["upper", "_u", "torque"] = -2, 2
    mpc.setup()
    mpc.x0 = np.zeros(2)
    mpc.set_initial_guess()
    return [mpc.make_step(np.array([0.1 * k, 0.3 * k])).item() for k in range(4)], mpc.solver_stats


def with_rockit():
    import rockit

    ocp = rockit.Ocp(T=rockit.FreeTime(2.0))
    position, speed, push = ocp.state(), ocp.state(), ocp.control()
    ocp.set_der(position, speed)
    ocp.set_der(speed, push - 0.3 * speed**2)
    for constraint in (
        ocp.at_t0(position) == 0,
        ocp.at_t0(speed) == 0,
        ocp.at_tf(position) == 2,
        ocp.at_tf(speed) == 0,
    ):
        ocp.subject_to(constraint)
    ocp.subject_to((push <= 1) >= -1)
    ocp.add_objective(ocp.T + 0.1 * ocp.integral(push**2))
    ocp.method(rockit.MultipleShooting(N=20, intg="rk"))
    ocp.solver("ipopt", {"print_time": False, "ipopt.print_level": 0})
    sol = ocp.solve()
    return [sol.value(ocp.T), *sol.sample(push, grid="control")[1]], sol.stats


def with_aerosandbox():
    import aerosandbox as asb

    opti = asb.Opti()
    aspect = opti.variable(init_guess=10, lower_bound=1)
    area, speed = opti.variable(init_guess=20, log_transform=True), opti.variable(init_guess=40, lower_bound=5)
    lift = opti.variable(init_guess=0.5, upper_bound=1.2)
    pressure = asb.Atmosphere(altitude=1000).density() * speed**2 / 2
    opti.subject_to(pressure * area * lift >= 5000 + 45 * area + 8 * aspect**1.5 * area**0.5)
    opti.minimize(pressure * (0.03 + 0.01 * area + area * lift**2 / (np.pi * aspect)) * speed / 1e3)
    sol = opti.solve(verbose=False)
    return [sol(aspect), sol(area), sol(speed), sol(lift)], sol.stats()


@pytest.mark.parametrize("client", [with_do_mpc, with_rockit, with_aerosandbox])
def test_client(client):
    expected, theirs = client()
    with casppd.redirect():
        answer, ours = client()
    assert ours["success"] and "factorisation_count" in ours and "factorisation_count" not in theirs
    np.testing.assert_allclose(answer, expected, rtol=1e-5, atol=1e-5)

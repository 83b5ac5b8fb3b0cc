"""Each front end as a function of a problem and of Ipopt's options, with its result in one form."""

import re
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import scipy.optimize
from pyomo.opt import ReaderFactory

import casppd
import casppd.pyomo
from casppd import cyipopt
from casppd.cli import main
from casppd.solver.state.status import Status


class Problem(NamedTuple):
    """f and g take a list of two variables of any kind."""

    f: object
    g: object
    lbg: list
    ubg: list
    x0: tuple = (1.0, 1.0)
    lbx: tuple = (-np.inf, -np.inf)
    ubx: tuple = (np.inf, np.inf)


class Found(NamedTuple):
    status: Status
    x: np.ndarray
    lam_g: np.ndarray  # in CasADi's sign
    message: str


def status_in(text):
    return next(each for each in Status if re.search(rf"\b{each.value}\b", str(text)))


def symbolic(problem):
    x = ca.SX.sym("x", 2)
    return x, problem.f(ca.vertsplit(x)), ca.vertcat(*problem.g(ca.vertsplit(x)))


def by_nlpsol(problem, options, scaling=None):
    solver = casppd.nlpsol("S", "ppd", dict(zip("xfg", symbolic(problem), strict=True)), {"ipopt": options})
    result = solver(**{name: getattr(problem, name) for name in ("x0", "lbx", "ubx", "lbg", "ubg")})
    x, lam_g = (result[name].full().ravel() for name in ("x", "lam_g"))
    return Found(status_in(solver.stats()["return_status"]), x, lam_g, solver.stats()["diagnosis"]["message"])


def by_opti(problem, options, scaling=None):
    opti = casppd.Opti()
    x = opti.variable(2)
    opti.minimize(problem.f(ca.vertsplit(x)))
    opti.subject_to(opti.bounded(problem.lbg, ca.vertcat(*problem.g(ca.vertsplit(x))), problem.ubg))
    opti.subject_to(opti.bounded(ca.DM(problem.lbx), x, ca.DM(problem.ubx)))
    opti.set_initial(x, problem.x0)
    opti.solver("ppd", {}, options)
    try:
        opti.solve()
    except RuntimeError as error:
        if isinstance(error, ValueError):
            raise
    lam_g = opti.debug.value(opti.lam_g)[: len(problem.lbg)]
    return Found(status_in(opti.return_status()), opti.debug.value(x), lam_g, opti.stats()["diagnosis"]["message"])


def as_pyomo(problem, scaling):
    def finite(bound):
        return bound if np.isfinite(bound) else None

    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], initialize=dict(enumerate(problem.x0)))
    for k, variable in model.x.items():
        variable.bounds = finite(problem.lbx[k]), finite(problem.ubx[k])
    x = list(model.x.values())
    model.f, model.g = pyo.Objective(expr=problem.f(x)), pyo.ConstraintList()
    for lower, row, upper in zip(problem.lbg, problem.g(x), problem.ubg, strict=True):
        model.g.add((finite(lower), row, finite(upper)))
    model.dual, model.scaling_factor = (pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT) for _ in range(2))
    if scaling:
        model.scaling_factor.update(zip([*x, *model.g.values()], [*scaling[0], *scaling[1]], strict=True))
    return model


def loaded(model, results):
    message = str(results.solver.message)
    results.solver.status = pyo.SolverStatus.ok  # or Pyomo would not load a failure
    model.solutions.load_from(results)
    x = np.array([each.value for each in model.x.values()])
    return Found(status_in(message), x, -np.array([model.dual.get(row, np.nan) for row in model.g.values()]), message)


def by_ampl(problem, options, scaling=None):
    model = as_pyomo(problem, scaling)
    _, symbols = model.write("model.nl")
    if main(["model", "-AMPL", *(f"{name}={value}" for name, value in options.items())]):
        raise ValueError("refused")
    results = ReaderFactory("sol")("model.sol", suffixes=["dual"])
    results._smap_id = symbols
    Path("model.sol").unlink()
    return loaded(model, results)


def by_pyomo(problem, options, scaling=None):
    from pyomo.common.errors import ApplicationError

    model = as_pyomo(problem, scaling)
    try:
        return loaded(model, pyo.SolverFactory("casppd").solve(model, options=options, load_solutions=False, tee=True))
    except ApplicationError as error:
        raise ValueError("refused") from error


class Callbacks:
    def __init__(self, problem):
        x, f, g = symbolic(problem)
        lam, weight = ca.SX.sym("lam", g.numel()), ca.SX.sym("weight")

        def numerical(inputs, output):
            function = ca.Function("callback", inputs, [output])
            return lambda *values: function(*values).full()

        self.objective, self.gradient = numerical([x], f), numerical([x], ca.gradient(f, x))
        self.constraints, self.jacobian = numerical([x], g), numerical([x], ca.jacobian(g, x))
        self.whole_hessian = numerical([x, lam, weight], ca.hessian(weight * f + ca.dot(lam, g), x)[0])

    def hessian(self, *arguments):
        return self.whole_hessian(*arguments)[np.tril_indices(2)]


def by_cyipopt(problem, options, scaling=None):
    solver = cyipopt.Problem(
        2, len(problem.lbg), Callbacks(problem), problem.lbx, problem.ubx, problem.lbg, problem.ubg
    )
    for name, value in options.items():
        solver.add_option(name, value)
    if scaling:
        solver.set_problem_scaling(1.0, *scaling)
    x, info = solver.solve(problem.x0)
    return Found(status_in(info["status_msg"].decode()), x, info["mult_g"], info["status_msg"].decode())


def by_minimize(problem, options, scaling=None):
    own = Callbacks(problem)
    rows = scipy.optimize.NonlinearConstraint(
        own.constraints, problem.lbg, problem.ubg, own.jacobian, lambda x, lam: own.whole_hessian(x, lam, 0)
    )
    result = scipy.optimize.minimize(
        own.objective, problem.x0, method=casppd.minimize, jac=own.gradient, hess=lambda x: own.whole_hessian(x, 0, 1),
        bounds=scipy.optimize.Bounds(problem.lbx, problem.ubx), constraints=rows, options=options,
    )  # fmt: skip
    return Found(status_in(result.message), result.x, result.v[0], result.message)


WITH_SCALING = [by_ampl, by_pyomo, by_cyipopt]
FRONT_ENDS = [by_nlpsol, by_opti, *WITH_SCALING, by_minimize]

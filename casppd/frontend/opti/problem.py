"""The nonlinear program inside an Opti, and the solver that is kept for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from casppd.call.options.reading import copy_options, same_options, with_option_file
from casppd.engine.diagnosis import Diagnosis
from casppd.frontend.nlpsol import Solver
from casppd.frontend.opti_function import OptiFunction
from casppd.problem.arguments import BadArgument
from casppd.problem.wording import MOST_NAMED, worded

_set_callback = ca.Opti.callback_class  # CasADi's own, whatever is redirected later


@contextmanager
def live_view(opti: ca.Opti, callback: ca.OptiCallback | None = None) -> Iterator[ca.OptiAdvanced]:
    """A baked view that shares the Opti's state; `opti.advanced` is only a copy."""
    view = ca.OptiAdvanced(opti)
    _set_callback(opti)  # with a callback and none of its own solvers, CasADi's solve_prepare crashes
    try:
        if view.problem_dirty():
            view.bake()
        yield view
    finally:
        if callback is not None:
            _set_callback(opti, callback)


def place_of(view: ca.OptiAdvanced, expression: ca.MX) -> str:
    frames = view.user_dict(expression).get("stacktrace")
    return f"{frames[0]['file']}:{frames[0]['line']}" if frames else "an unknown line"


def with_places(view: ca.OptiAdvanced, diagnosis: Diagnosis, objective_place: str) -> str:
    """A diagnosis, and where its rows and variables were written."""
    rows = [f"\n  g[{k}]: constraint at {place_of(view, view.g_lookup(k))}" for k in diagnosis.rows[:MOST_NAMED]]
    variables = [
        f"\n  x[{k}]: variable at {place_of(view, view.x_lookup(k))}" for k in diagnosis.variables[:MOST_NAMED]
    ]
    objective = [f"\n  the objective: at {objective_place}"] if diagnosis.blames_objective else []
    return worded(diagnosis.text) + "".join(objective + rows + variables)


def _are_all_constraints_rows(view: ca.OptiAdvanced) -> bool:
    """Each that is part of g has a symbol in lam_g. Counting those is far quicker than asking about each constraint."""
    return f"#constraints: {view.lam_g.n_primitives()} (" in str(view)


def _refuse_unsupported(view: ca.OptiAdvanced) -> None:
    for constraint in [] if _are_all_constraints_rows(view) else view.constraints():
        if view.get_meta_con(constraint).type == ca.OPTI_PSD:
            raise BadArgument(
                f"The constraint at {place_of(view, constraint)} is a matrix inequality, which casppd does not "
                "solve. For an inequality on each element, write it with casadi.vec."
            )
    for variable in view.active_symvar(ca.OPTI_VAR):
        if view.get_meta(variable).domain == ca.OPTI_DOMAIN_INTEGER:
            raise BadArgument(f"The variable at {place_of(view, variable)} is an integer, but all must be continuous")


def _read_scales(view: ca.OptiAdvanced) -> list[Any]:
    return [view.x_linear_scale, view.x_linear_scale_offset, view.g_linear_scale, ca.DM(view.f_linear_scale)]


def scaled_nlp(view: ca.OptiAdvanced) -> dict[str, ca.MX]:
    """The problem in the units of `set_linear_scale`, which are those of `view.arg()` and `view.res()`."""
    _refuse_unsupported(view)
    x, p, f, g = view.x, view.p, view.f, view.g
    x_scale, x_offset, g_scale, f_scale = _read_scales(view)
    if view.nx and not (x_scale.is_one() and x_offset.is_zero()):
        scaled = ca.MX.sym("x", x.numel())
        f, g = ca.Function("unscaled", [x, p], [f, g]).call([scaled * x_scale + x_offset, p], True, False)
        x = scaled
    return {"x": x, "p": p, "f": f / f_scale, "g": g / g_scale if view.ng and not g_scale.is_one() else g}


class OptiProblem:
    def __init__(self, view: ca.OptiAdvanced, options: dict[str, Any]) -> None:
        self._options, self._scales = copy_options(options), _read_scales(view)
        self._expressions = view.x, view.p, view.f, view.g
        self.solver = Solver("solver", scaled_nlp(view), with_option_file(options))

    def fits(self, view: ca.OptiAdvanced, options: dict[str, Any]) -> bool:
        now = (view.x, view.p, view.f, view.g)
        return (
            same_options(options, self._options)
            and all(hash(old) == hash(new) for old, new in zip(self._expressions, now, strict=True))
            and all(map(ca.is_equal, self._scales, _read_scales(view)))
        )

    def to_function(
        self, view: ca.OptiAdvanced, name: str, inputs: list[ca.MX], outputs: list[ca.MX], details: list[Any]
    ) -> OptiFunction:
        """`outputs` at the solution, as a function of `inputs`; other symbols keep their present values."""
        given = set()
        for position, expression in enumerate(inputs):
            if not expression.is_valid_input():
                raise BadArgument(f"argument {position} of to_function must consist of variables, parameters or duals")
            given |= {hash(symbol) for symbol in ca.symvar(expression)}

        def stack(kind: int) -> ca.MX:
            symbols, values = view.active_symvar(kind), view.active_values(kind)
            parts = [symbol if hash(symbol) in given else value for symbol, value in zip(symbols, values, strict=True)]
            for symbol, part in zip(symbols, parts, strict=True):
                if isinstance(part, ca.DM) and np.isnan(part.full()).any():
                    raise BadArgument(
                        f"The symbol at {place_of(view, symbol)} has no value and is no argument of to_function"
                    )
            return ca.veccat(ca.MX(0, 1), *parts)

        x_scale, x_offset, g_scale, f_scale = self._scales
        p = stack(ca.OPTI_PAR)
        lbg, ubg = ca.Function("bounds", [view.p], [view.lbg, view.ubg])(p)
        rows = (
            {"lbg": lbg / g_scale, "ubg": ubg / g_scale, "lam_g0": stack(ca.OPTI_DUAL_G) * g_scale / f_scale}
            if view.ng
            else {}
        )
        arguments = {"x0": (stack(ca.OPTI_VAR) - x_offset) / x_scale, "p": p} | rows
        names = [f"i{k}" for k in range(len(inputs))]
        before = ca.Function("before", inputs, list(map(ca.MX, arguments.values())), names, list(arguments))
        x, lam_g = ca.MX.sym("x", view.nx), ca.MX.sym("lam_g", view.ng)
        evaluate = ca.Function("outputs", [view.x, view.p, view.lam_g], outputs, {"allow_free": True})
        results = evaluate.call(
            [x * x_scale + x_offset, p, lam_g * f_scale / g_scale if view.ng else lam_g], True, False
        )
        after = ca.Function("after", [*inputs, x, lam_g], results, {"allow_free": True})
        return OptiFunction(name, self.solver, before, after, details)

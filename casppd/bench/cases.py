"""Loading a model file as a case: one nonlinear program with its arguments."""

import runpy
import sys
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca

from casppd import control
from casppd.ampl.reading import as_expressions, read_nl
from casppd.ampl.scanner import UnreadableModel
from casppd.arrays import Floats
from casppd.derivatives.expressions import FIELDS, Expressions, read_expressions
from casppd.frontend.calling.conversion import as_arguments
from casppd.frontend.opti.problem import live_view, scaled_nlp
from casppd.frontend.penalty_form import Penalty
from casppd.problem.arguments import Arguments

SCHEMES = {"radau": control.Radau, "penalty": control.FiniteElements}


class Discretisation(NamedTuple):
    """How a control problem is transcribed; what is None comes from the model's MESH."""

    transcription: str = "radau"
    elements: int | None = None
    degree: int | None = None


class Case(NamedTuple):
    expressions: Expressions
    arguments: dict[str, Floats]
    penalty: Penalty | None = None
    objective_unit: float = 1.0  # the model's objective is f times this
    note: str = ""


def make_case(nlp: Any, given: dict[str, Any]) -> Case:
    """Each solver gets the model as it was written."""
    expressions = read_expressions(nlp)
    arguments = as_arguments(given, expressions.argument_shapes())
    if arguments is None:
        raise UnreadableModel("its arguments must be numbers or vectors of numbers")
    return Case(expressions, arguments._asdict())


def as_case(model: Any, mesh: dict[str, Any], how: Discretisation) -> Case:
    if isinstance(model, control.Problem):
        chosen = {name: value for name in ("elements", "degree") if (value := getattr(how, name)) is not None}
        model = model.transcribe(SCHEMES[how.transcription](**mesh | chosen))
    if isinstance(model, control.Transcription):
        case = make_case(model.nlp, model.arguments)
        return case._replace(penalty=model._penalty, objective_unit=model._model.objective_nominal)
    if isinstance(model, ca.Opti):
        with live_view(model) as view:
            nlp = scaled_nlp(view)
            view.solve_prepare()
        return make_case(nlp, view.arg())._replace(objective_unit=view.f_linear_scale)
    if isinstance(model, dict) and "nlp" in model:
        model = model["nlp"], model.get("args", {})
    elif isinstance(model, dict):
        model = tuple({key: model[key] for key in keys if key in model} for keys in (FIELDS, Arguments._fields))
    if isinstance(model, tuple | list) and len(model) == 2 and isinstance(model[1], dict):
        return make_case(model[0], model[1])
    raise UnreadableModel(
        f"its problem() returns {type(model).__name__}, not an Opti, a pair (nlp, arguments), "
        "a control.Problem or a control.Transcription"
    )


def run_model_file(path: Path) -> dict[str, Any]:
    """The names that it defines. Like a script, it may import its neighbours."""
    sys.path.insert(0, str(path.parent))
    try:
        names = runpy.run_path(str(path))
    finally:
        sys.path.remove(str(path.parent))
    if not callable(names.get("problem")):
        raise UnreadableModel("it defines no function problem()")
    return names


def load_case(path: Path, how: Discretisation) -> Case:
    if path.suffix.lower() == ".nl":
        model = read_nl(path)
        if model.calls:
            raise UnreadableModel(
                f"it has imported functions such as {model.calls[0].name}, which the peers cannot call"
            )
        x, p, f, g = as_expressions(model.graph)
        case = make_case({"x": x, "p": p, "f": -f if model.is_maximised else f, "g": g}, model.arguments)
        notes = ["it maximises its objective, which is negated for the solvers and restored here"] * model.is_maximised
        notes += [f"its {model.header.integers} integer variables are relaxed"] * bool(model.header.integers)
        notes += [f"the first of its {model.header.objectives} objectives counts"] * (model.header.objectives > 1)
        return case._replace(objective_unit=-1.0 if model.is_maximised else 1.0, note="; ".join(notes))
    names = run_model_file(path)
    return as_case(names["problem"](), names.get("MESH", {}), how)


def find_models(paths: list[Path]) -> list[Path]:
    found = []
    for path in paths:
        if path.is_dir():
            inside = [
                p for p in sorted(path.rglob("*")) if p.suffix.lower() in (".py", ".nl") and p.name[0] not in "_."
            ]
            if not inside:
                raise UnreadableModel(f"{path} holds no .py or .nl file")
            found += inside
        elif path.is_file():
            found.append(path)
        else:
            raise UnreadableModel(f"{path} does not exist; give a model file or a folder of them")
    return list(dict.fromkeys(found))

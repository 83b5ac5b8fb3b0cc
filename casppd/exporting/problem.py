"""Writing a `struct problem`, from a Python solver and a typical call."""

import numpy as np

from casppd.call.options.reading import Options
from casppd.exporting.ctext import INDENT, initialiser, number
from casppd.exporting.factor import Factor, symbolic_factor
from casppd.exporting.form import Form, standard_form
from casppd.exporting.matrix import Matrix, lay_out
from casppd.exporting.refusals import CannotExport, check_functions, check_options
from casppd.exporting.source import Source
from casppd.exporting.stages import Stage, StagedModel, staged_model
from casppd.frontend.calling.runner import Runner
from casppd.problem.arguments import Arguments

LARGEST_INT = 2**31 - 1


def default_settings(options: Options) -> tuple[float, int]:
    """The tolerance and the iteration limit. The tolerance is never looser than an absolute limit of the user's."""
    settings = options.settings
    limits = (settings.tol, settings.constr_viol_tol, settings.compl_inf_tol, settings.dual_inf_tol)
    return float(min(limit for limit in limits if limit)), min(settings.max_iter, LARGEST_INT)


def _stage_room(stage: Stage) -> int:
    """For the input or the output of any of its functions."""
    if stage.piece is None:
        return 1
    return int(max(stage.piece.first.nnz_out(), stage.piece.second.nnz_in(), stage.piece.second.nnz_out()))


def _write_stages(source: Source, name: str, model: StagedModel, matrix: Matrix) -> str:
    tables, stages = source.tables, []
    slope_slot, curvature_slot = matrix.slope_slot, matrix.curvature_slot
    for k, stage in enumerate(model.stages):
        slopes, curvatures, piece = stage.slopes()[0], stage.curvatures()[0], stage.piece
        own_slopes, slope_slot = np.split(slope_slot, [slopes.size])
        own_curvatures, curvature_slot = np.split(curvature_slot, [curvatures.size])
        fields = {
            "values": source.function(piece and piece.values),
            "first": source.function(piece.first if piece and slopes.size else None),
            "second": source.function(piece.second if piece and curvatures.size else None),
            "in_parameters": source.function(piece and piece.in_parameters),
            "copies": len(stage.input),
            "variables": stage.variables,
            "inputs": stage.input.shape[1],
            "constants": stage.constant.shape[1],
            "outputs": stage.output.shape[1],
            "slopes": slopes.shape[1],
            "curvatures": curvatures.shape[1],
            "input": tables.indices(f"{name}_input_{k}", stage.input),
            "output": tables.indices(f"{name}_output_{k}", stage.output),
            "constant": tables.reals(f"{name}_constant_{k}", stage.constant),
            "slope_slot": tables.indices(f"{name}_slope_slot_{k}", own_slopes),
            "curvature_slot": tables.indices(f"{name}_curvature_slot_{k}", own_curvatures),
        }
        stages.append(f"{INDENT}{initialiser(fields, 1)},\n")
    tables.define(f"static const struct stage {name}_stages[] = {{\n{''.join(stages) or '{0}'}}};")
    return f"{name}_stages"


def _workspace_reals(form: Form, matrix: Matrix, factor: Factor, columns: int, stage_room: int) -> int:
    """The arrays of the solver's `divide_memory`."""
    n, m, bounds = form.n, form.m, len(form.bound_sign)
    points = 3 * (n + 2 * m + 2 * bounds)
    vectors = 10 * (n + m) + 4 * m + 4 * bounds + 2 * n
    model = 2 * (columns + stage_room + len(form.stated_kind)) + len(form.simple.row)
    derivatives = len(matrix.row) + n + len(matrix.fixed_output) + 1
    projection = matrix.hessian_entries + 2 * int(matrix.blocks.size.max(initial=0)) ** 2
    return points + vectors + model + derivatives + projection + len(factor.row)


def _model_of(runner: Runner, with_lam_p: bool) -> StagedModel:
    check_options(runner.options)
    check_functions([runner.expressions.function(), *runner.named.given.values()])
    try:
        return staged_model(runner.expressions, runner.named, with_lam_p)
    except CannotExport:
        raise
    except RuntimeError as error:
        raise CannotExport(f"CasADi cannot differentiate the model twice. {str(error).splitlines()[-1]}") from error


def write_problem(source: Source, name: str, runner: Runner, typical: Arguments, with_lam_p: bool = False) -> None:
    """Defines it under this name, with which those of its tables begin."""
    tables = source.tables
    nx, np_, ng = len(typical.x0), len(typical.p), len(typical.lbg)
    model = _model_of(runner, with_lam_p)
    form = standard_form(runner, typical)
    matrix = lay_out(model, form, nx, np_)
    factor = symbolic_factor(len(form.origin), matrix.row, matrix.column, form.pairs)
    stage_room = max(map(_stage_room, model.stages), default=1)
    source.make_room(_workspace_reals(form, matrix, factor, model.columns, stage_room))

    sizes = {
        "nx": nx,
        "np": np_,
        "ng": ng,
        "columns": model.columns,
        "stages": len(model.stages),
        "stage_room": stage_room,
        "has_lam_p": int(with_lam_p),
        "lowest": number(runner.options.infinite_bounds[0]),
        "highest": number(runner.options.infinite_bounds[1]),
        "simple_rows": len(form.simple.row),
        "free": form.free,
        "n": form.n,
        "m": form.m,
        "bounds": len(form.bound_sign),
        "objective_scale": number(form.objective_scale),
        "hessian_entries": matrix.hessian_entries,
        "entries": len(matrix.row),
        "fixed_entries": len(matrix.fixed_output),
        "blocks": len(matrix.blocks.size),
        "largest_block": matrix.blocks.size.max(initial=0),
    }
    indices = {
        "simple_row": form.simple.row,
        "simple_variable": form.simple.variable,
        "origin": form.origin,
        "bound_variable": form.bound_variable,
        "row": matrix.row,
        "column": matrix.column,
        "fixed_output": matrix.fixed_output,
        "fixed_variable": matrix.fixed_variable,
        "block_size": matrix.blocks.size,
        "block_entry": matrix.blocks.slot,
        "block_sharers": np.bincount(matrix.blocks.slot),
    }
    reals = {"guess": typical.x0, "simple_slope": form.simple.slope, "scale": form.scale}
    codes = {"stated_kind": form.stated_kind, "variable_kind": form.variable_kind, "bound_sign": form.bound_sign}
    of_factor = {key: tables.indices(f"{name}_factor_{key}", each) for key, each in factor._asdict().items()}
    fields = {
        **sizes,
        **{key: tables.indices(f"{name}_{key}", each) for key, each in indices.items()},
        **{key: tables.reals(f"{name}_{key}", each) for key, each in reals.items()},
        **{key: tables.integers(f"{name}_{key}", "signed char", each) for key, each in codes.items()},
        "stage": _write_stages(source, name, model, matrix),
        "offsets": source.function(form.simple.offsets),
        "factor": initialiser(of_factor, 1),
    }
    tables.define(f"static const struct problem {name}_problem = {initialiser(fields)};")

"""casppd.export: a solver or an Opti's function as C."""

import ctypes
import functools
import os
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats
from casppd.exporting.ctext import INDENT, Tables, identifiers, literal, number, template
from casppd.exporting.files import exported_files
from casppd.exporting.library import Library, Settings
from casppd.exporting.problem import default_settings, write_problem
from casppd.exporting.refusals import CannotExport
from casppd.exporting.report import CALLS, NEARBY, Answer, Comparison, Export, Report, write_and_check
from casppd.exporting.signatures import Signature, signature_of
from casppd.exporting.source import BYTES_OF_ENTRY, Source
from casppd.problem.arguments import BadArgument

FURTHER_OUTPUTS = ("status", "iterations")


class CompiledFunction:
    """NAME_solve, on one workspace."""

    def __init__(self, library: Library, function: ca.Function, workspace_bytes: int) -> None:
        self._solve = getattr(library.functions, f"{function.name()}_solve")
        self._solve.argtypes = [ctypes.c_void_p] * 4
        self._workspace = np.empty(workspace_bytes // BYTES_OF_ENTRY)
        self._sizes = [function.nnz_out(k) for k in range(function.n_out())]
        self.iterations, self.seconds = 0, 0.0

    def __call__(self, inputs: list[Floats | None], settings: Settings | None = None) -> tuple[int, list[Floats]]:
        """The status and the outputs."""
        outputs, iterations = [np.empty(size) for size in self._sizes], np.zeros(1, np.intc)
        given = np.array([*(0 if each is None else each.ctypes.data for each in inputs), 0], np.uintp)
        wanted = np.array([each.ctypes.data for each in (*outputs, iterations)], np.uintp)
        chosen = None if settings is None else ctypes.byref(settings)
        arguments = (self._workspace.ctypes.data, chosen, given.ctypes.data, wanted.ctypes.data)
        started = perf_counter()
        status = self._solve(*arguments)
        self.seconds = perf_counter() - started
        self.iterations = int(iterations[0])
        return status, outputs


def _nearby(signature: Signature, typical: list[Floats], random: np.random.Generator) -> list[Floats]:
    """Equal numbers stay equal, so that bounds which meet in the typical call still do."""
    values = np.unique(np.concatenate([[], *typical]))
    factors = 1.0 + NEARBY * random.standard_normal(len(values))
    names = signature.function.name_in()
    return [
        each * factors[values.searchsorted(each)] if signature.may_vary(name) else each
        for name, each in zip(names, typical, strict=True)
    ]


def _python_answer(signature: Signature, inputs: list[Floats]) -> Answer:
    """Without a log, and without a trace in the solver's statistics."""
    runner, arguments = signature.runner, signature.arguments(inputs)
    if not runner.options.use_multipliers:
        arguments = arguments._replace(lam_x0=0.0 * arguments.lam_x0, lam_g0=0.0 * arguments.lam_g0)
    with runner.caller.lock:
        result = runner.engine.solve(arguments)
    values = signature.compared(signature.outputs(inputs, result.solution))
    return Answer(result.status.success, values, result.tally.iterations, result.total_time)


def _compare(signature: Signature, typical: list[Floats], workspace_bytes: int, library: Library) -> list[Comparison]:
    compiled = CompiledFunction(library, signature.function, workspace_bytes)
    random, comparisons = np.random.default_rng(0), []
    for inputs in [typical, *(_nearby(signature, typical, random) for _ in range(CALLS - 1))]:
        try:
            python = _python_answer(signature, inputs)
        except BadArgument:  # a change has made two bounds cross
            continue
        status, outputs = compiled(list(inputs))
        exported = Answer(status == 0, signature.compared(outputs), compiled.iterations, compiled.seconds)
        comparisons.append(Comparison(exported, python))
    return comparisons


def _port(tables: Tables, label: str, name: str, sparsity: ca.Sparsity, typical: str, default_in: float) -> str:
    compressed = [*sparsity.shape, *([1] if sparsity.is_dense() else [*sparsity.colind(), *sparsity.row()])]
    pattern = tables.integers(f"sparsity_of_{label}", "long long", compressed)
    return f"{INDENT}{{{literal(name)}, {pattern}, {sparsity.nnz()}, {typical}, {number(default_in)}}},"


def _ports(tables: Tables, signature: Signature, typical: list[Floats]) -> dict[str, str]:
    function, inputs = signature.function, []
    for k, name in enumerate(function.name_in()):
        values = tables.reals(f"typical_input_{k}", typical[k]) if signature.has_typical_default(name) else "NULL"
        inputs.append(_port(tables, f"input_{k}", name, function.sparsity_in(k), values, signature.default_in(name)))
    sparsities = [*map(function.sparsity_out, range(function.n_out())), *[ca.Sparsity.scalar()] * len(FURTHER_OUTPUTS)]
    names = [*function.name_out(), *FURTHER_OUTPUTS]
    outputs = [_port(tables, f"output_{k}", name, sparsities[k], "NULL", 0.0) for k, name in enumerate(names)]
    return {"input_ports": "\n".join(inputs) or f"{INDENT}{{0}},", "output_ports": "\n".join(outputs)}


def _lines(pattern: str, members: list[str], **fields: str) -> str:
    return "\n".join(INDENT + pattern.format(member=member, **fields) for member in members)


def prepare_export(signature: Signature, typical: list[Floats]) -> Export:
    function = signature.function
    source = Source(function.name())
    name, upper = source.name, source.name.upper()
    for reserved in set(FURTHER_OUTPUTS) & set(function.name_out()):
        raise CannotExport(f"the function has an output {reserved!r}, which the export adds itself. Rename it")
    write_problem(source, "stated", signature.runner, signature.arguments(typical), signature.has_lam_p)
    call = signature.write_call(source)
    reals = source.reals + signature.extra_reals
    tolerance, max_iterations = default_settings(signature.runner.options)
    fields = source.header_fields(reals, tolerance, max_iterations)

    inputs = identifiers(function.name_in())
    outputs = identifiers(["iterations", *function.name_out()])[1:]
    sizes = [f"{upper}_INPUT_SIZE_{member} = {function.nnz_in(k)}" for k, member in enumerate(inputs)]
    sizes += [f"{upper}_OUTPUT_SIZE_{member} = {function.nnz_out(k)}" for k, member in enumerate(outputs)]
    header = template(
        "function.h",
        **fields,
        sizes=_lines("{member},", sizes),
        inputs_note=signature.inputs_note,
        inputs=_lines("const double *{member};", inputs or ["unused"]),
        outputs=_lines("double *{member};", outputs),
    )
    interface = template(
        "function.c",
        **fields,
        **_ports(source.tables, signature, typical),
        call=call.rstrip(),
        input_count=len(inputs),
        output_count=len(outputs),
        input_members=", ".join(f"inputs->{member}" for member in inputs or ["unused"]),
        output_members=", ".join(f"outputs->{member}" for member in outputs),
        tolerance=repr(tolerance),
        max_iterations=max_iterations,
        reals=reals,
        integers=source.integers,
    )
    shown = [member for k, member in enumerate(outputs) if function.nnz_out(k)]
    main = template(
        "function_main.c",
        **fields,
        arrays=_lines(INDENT + "double {member}[{upper}_OUTPUT_SIZE_{member}];", shown, upper=upper),
        pointers=_lines("outputs.{member} = results.{member};", shown),
        shows=_lines('example_show("{member}", results.{member}, {upper}_OUTPUT_SIZE_{member});', shown, upper=upper),
    )
    files = exported_files(name, header, source.text(header, interface), main)
    workspace_bytes = BYTES_OF_ENTRY * (reals + source.integers)
    return Export(files, workspace_bytes, tolerance, functools.partial(_compare, signature, typical, workspace_bytes))


def _by_name(function: ca.Function, values: tuple[Any, ...], arguments: dict[str, Any]) -> dict[str, Any]:
    names = function.name_in()
    if len(values) > len(names):
        raise BadArgument(f"export has {len(values)} values, but the function has {len(names)} inputs")
    for name in set(names[: len(values)]) & arguments.keys():
        raise BadArgument(f"The argument {name!r} is given twice")
    return dict(zip(names, values, strict=False)) | arguments


def export(solver: ca.Function, folder: str | os.PathLike[str], *values: Any, **arguments: Any) -> Report:
    """Write a solver from `nlpsol` or `opti.to_function` into the folder as C, and check that if there is a compiler.

    The further arguments are those of a typical call, by position or by name. They fix which bounds are finite and
    which are equal, the scaling, and the default guess.
    """
    signature = signature_of(solver)
    typical = signature.read_inputs(_by_name(solver, values, arguments))
    return write_and_check(prepare_export(signature, typical), folder, stacklevel=2)

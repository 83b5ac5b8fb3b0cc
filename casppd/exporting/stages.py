"""A model as the exported solver evaluates it: functions that are each written once, and run for many copies.

Their inputs and outputs are columns, numbered as in a `Decomposition`: x, p, f, g, what follows from p alone, and a 1.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Integers
from casppd.derivatives.expressions import Expressions
from casppd.derivatives.named import NamedFunctions
from casppd.derivatives.patterns.pattern import Pattern
from casppd.derivatives.patterns.search import Decomposition, decompose
from casppd.derivatives.powers import with_safe_powers
from casppd.derivatives.reading.matrices import TooLarge
from casppd.derivatives.reading.reader import Reader
from casppd.derivatives.reading.tables import has_linear_spline
from casppd.derivatives.scalar import operations as ops
from casppd.exporting.factors import with_objective_multiplied_out
from casppd.exporting.refusals import CannotExport

# Operations times variables, of the pieces that have one copy. Beyond this, a model's own loops make the smaller file.
MOST_UNROLLED = 200_000


class Piece(NamedTuple):
    """The functions of `struct stage`, and where the entries of its derivatives belong."""

    values: ca.Function
    first: ca.Function
    second: ca.Function
    in_parameters: ca.Function | None
    slopes: ca.Sparsity
    curvatures: ca.Sparsity


class Stage(NamedTuple):
    """Each table has a row for each copy."""

    piece: Piece | None  # None if it is linear
    variables: int  # the first of the inputs
    input: Integers
    constant: Floats
    output: Integers

    def slopes(self) -> tuple[Integers, Integers]:
        """The output and the variable of each."""
        linear = [0] * self.variables
        rows, columns = (linear, linear) if self.piece is None else self.piece.slopes.get_triplet()
        return self.output[:, rows], self.input[:, columns]

    def curvatures(self) -> tuple[Integers, Integers]:
        """The two variables of each."""
        rows, columns = ([], []) if self.piece is None else self.piece.curvatures.get_triplet()
        return self.input[:, rows], self.input[:, columns]


class StagedModel(NamedTuple):
    stages: list[Stage]  # in the order in which they run
    columns: int


class _Symbols(NamedTuple):
    variables: Any
    parameters: Any
    constants: Any
    weights: Any


class _Derivatives(NamedTuple):
    outputs: Any
    jacobian: Any
    hessian: Any  # one triangle of it, of the weighted outputs
    in_parameters: Any


def _differentiated(symbols: _Symbols, outputs: Any, with_lam_p: bool) -> _Derivatives:
    weighted = ca.dot(symbols.weights, outputs)
    return _Derivatives(
        outputs=ca.densify(outputs),
        jacobian=ca.jacobian(outputs, symbols.variables),
        hessian=ca.triu(ca.hessian(weighted, symbols.variables)[0]),
        in_parameters=ca.densify(ca.gradient(weighted, symbols.parameters)) if with_lam_p else None,
    )


def nonzeros(expression: Any) -> Any:
    return ca.sparsity_cast(expression, ca.Sparsity.dense(expression.nnz(), 1))


def _piece(symbols: _Symbols, derivatives: _Derivatives) -> Piece:
    def function(name: str, inputs: tuple[Any, ...], *outputs: Any) -> ca.Function:
        output = ca.vertcat(*map(nonzeros, outputs))
        return ca.Function(name, [ca.vertcat(*inputs)], [output], {"cse": isinstance(output, ca.SX)})

    outputs, jacobian, hessian, in_parameters = derivatives
    is_needed = in_parameters is not None and in_parameters.numel() > 0
    return Piece(
        values=function("values", symbols[:-1], outputs),
        first=function("first", symbols[:-1], outputs, jacobian),
        second=function("second", symbols, hessian),
        in_parameters=function("in_parameters", symbols, in_parameters) if is_needed else None,
        slopes=jacobian.sparsity(),
        curvatures=hessian.sparsity(),
    )


class _Tables:
    """The numbers of the model's lookup tables, which SX can read only through a call."""

    def __init__(self, numbers: list[float]) -> None:
        self._numbers = numbers
        if numbers:
            place = ca.MX.sym("place")
            self._fetch = ca.Function("table_entry", [place], [ca.MX(ca.DM(numbers))[place]], {"never_inline": True})

    def value_of_frozen(self, op: int, operand: ca.SX, place: int) -> ca.SX:
        if op == ops.SEARCH:
            knots = self._numbers[place + 1 : place + 1 + int(self._numbers[place])]
            return ca.SX(sum(operand >= knot for knot in knots))
        return self._fetch(operand + place) if op == ops.FETCH else operand


def _thawed(derivatives: _Derivatives, pattern: Pattern, tables: _Tables) -> _Derivatives:
    """With expressions in place of the symbols that were not to be differentiated."""
    symbols = ca.vertcat(*(symbol for symbol, *_ in pattern.frozen))
    values = ca.vertcat(*(tables.value_of_frozen(*definition) for _, *definition in pattern.frozen))
    frozen = {symbol.element_hash() for symbol in symbols.nonzeros()}
    # They may contain each other. CasADi's substitute_inplace is meant for that, but crashes on calls.
    while any(symbol.element_hash() in frozen for symbol in ca.symvar(values)):
        values = ca.substitute(values, symbols, values)
    return _Derivatives._make(None if each is None else ca.substitute(each, symbols, values) for each in derivatives)


def _piece_of_pattern(pattern: Pattern, tables: _Tables, with_lam_p: bool) -> Piece:
    symbols = _Symbols(*pattern.inputs)
    derivatives = _differentiated(symbols, pattern.outputs, with_lam_p)
    return _piece(symbols, _thawed(derivatives, pattern, tables) if pattern.frozen else derivatives)


def _linear_stages(parts: Decomposition) -> Iterator[tuple[int, Stage]]:
    """Each with its level."""
    row, column, weight = (each[:, None] for each in parts.linear)
    levels = parts.levels[parts.linear.node]
    is_variable = parts.linear.node < parts.sizes[0]
    for level, variables in sorted(set(zip(levels.tolist(), is_variable.tolist(), strict=True))):
        own = (levels == level) & (is_variable == variables)
        yield level, Stage(None, int(variables), column[own].astype(int), weight[own], row[own].astype(int))


def _curved_stages(parts: Decomposition, with_lam_p: bool) -> Iterator[tuple[int, Stage]]:
    """Each with its level."""
    tables = _Tables(parts.tables)
    for pattern in parts.patterns:
        piece = _piece_of_pattern(pattern, tables, with_lam_p)
        inputs = np.vstack((pattern.variables, pattern.parameters)).T.astype(int)
        outputs = pattern.rows.T.astype(int)
        for level in np.unique(pattern.levels).tolist():
            own = pattern.levels == level
            yield level, Stage(piece, len(pattern.variables), inputs[own], pattern.constants.T[own], outputs[own])


def _decomposed(expressions: Expressions) -> Decomposition | None:
    """None if pieces would need each other's results, or are mostly a loop that has been written out."""
    reader, variables = Reader(), expressions.x.numel()
    try:
        graph = reader.read(expressions.function())
    except TooLarge:
        return None
    parts = decompose(with_objective_multiplied_out(graph, variables), variables, reader.macros, counts_set_up=False)
    if len(parts.varies):
        return None
    single = [pattern for pattern in parts.patterns if pattern.copies == 1 and not pattern.opaque]
    unrolled = sum(ca.n_nodes(pattern.outputs) * len(pattern.variables) for pattern in single)
    return None if unrolled > MOST_UNROLLED and isinstance(expressions.x, ca.MX) else parts


def _given_derivatives(named: NamedFunctions, symbols: _Symbols, with_lam_p: bool) -> _Derivatives:
    x, p, _, weights = symbols
    multipliers = weights[0], weights[1:, 0]
    hessian = named.get("nlp_hess_l")(x, p, *multipliers)
    return _Derivatives(
        outputs=ca.densify(ca.vertcat(named.get("nlp_f")(x, p), ca.vec(named.get("nlp_g")(x, p)))),
        jacobian=ca.vertcat(ca.vec(named.get("nlp_grad_f")(x, p)[1]).T, named.get("nlp_jac_g")(x, p)[1]),
        hessian=hessian.T if hessian.sparsity().is_tril() else ca.triu(hessian),
        in_parameters=ca.densify(named.get("nlp_grad")(x, p, *multipliers)[3]) if with_lam_p else None,
    )


def _whole(expressions: Expressions, named: NamedFunctions, with_lam_p: bool) -> StagedModel:
    """One stage with one copy, which keeps the calls and maps that the model has."""
    nx, np_, outputs = expressions.x.numel(), expressions.p.numel(), 1 + expressions.g.numel()
    if "nlp_hess_l" not in named.given and has_linear_spline(expressions.function()):
        raise CannotExport("CasADi cannot form the Hessian of a B-spline of degree 1. Use a linear interpolant")
    if named.given:
        symbols = _Symbols(ca.MX.sym("x", nx), ca.MX.sym("p", np_), ca.MX(0, 1), ca.MX.sym("weights", outputs))
        derivatives = _given_derivatives(named, symbols, with_lam_p)
    else:
        x, p, f, g = with_safe_powers(expressions)
        symbols = _Symbols(ca.vec(x), ca.vec(p), type(x)(0, 1), type(x).sym("weights", outputs))
        derivatives = _differentiated(symbols, ca.vertcat(f, g), with_lam_p)
    columns = np.arange(nx + np_ + outputs)[None]
    stage = Stage(_piece(symbols, derivatives), nx, columns[:, : nx + np_], np.zeros((1, 0)), columns[:, nx + np_ :])
    return StagedModel([stage], columns.size + 1)


def staged_model(expressions: Expressions, named: NamedFunctions, with_lam_p: bool) -> StagedModel:
    """`named` has the derivatives that the user has supplied, if any."""
    parts = None if named.given else _decomposed(expressions)
    if parts is None:
        return _whole(expressions, named, with_lam_p)
    by_level = sorted([*_linear_stages(parts), *_curved_stages(parts, with_lam_p)], key=lambda pair: pair[0])
    return StagedModel([stage for _, stage in by_level], len(parts.levels))

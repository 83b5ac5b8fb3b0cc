"""One pattern: its copies, and its derivatives, which CasADi forms once for all of them."""

import functools
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Indices, as_indices
from casppd.derivatives.reading.macros import Macro, Opaque, PatternBuilder, called_by
from casppd.derivatives.reading.tables import has_linear_spline
from casppd.derivatives.reading.tape import read_tape, readable
from casppd.derivatives.scalar import operations as ops
from casppd.derivatives.scalar.graph import Graph, Writer, tidy

# What can be computed of a pattern. The fourth is the gradient of its weighted outputs in its parameters. If it has
# `squares`, its HESSIAN lacks their J'J, and the last is the rows of J and then the weights of that product.
VALUES, JACOBIAN, HESSIAN, PARAMETER_GRADIENT, SLOPES_OF_SQUARES = range(5)
LEAST_FOR_SQUARES = 10  # variables and copies, from which J'J is better formed as a matrix product


class _Squares(NamedTuple):
    """weights' residuals^2 + rest"""

    residuals: ca.SX
    weights: ca.SX
    rest: ca.SX


def _split_squares(expression: ca.SX, variables: ca.SX) -> _Squares:
    residuals, weights, rest = [], [], ca.SX(0.0)
    waiting = [(ca.SX(1.0), expression)]
    while waiting:
        weight, node = waiting.pop()
        op = node.op()
        if op in (ca.OP_ADD, ca.OP_SUB):
            waiting += [(weight, node.dep(0)), (weight if op == ca.OP_ADD else -weight, node.dep(1))]
        elif op == ca.OP_MUL and not ca.depends_on(node.dep(0), variables):
            waiting.append((weight * node.dep(0), node.dep(1)))
        elif op == ca.OP_MUL and not ca.depends_on(node.dep(1), variables):
            waiting.append((weight * node.dep(1), node.dep(0)))
        elif op == ca.OP_SQ:
            residuals.append(node.dep(0))
            weights.append(weight)
        else:
            rest += weight * node
    return _Squares(ca.vertcat(*residuals), ca.vertcat(*weights), rest)


class Pattern:
    """Its inputs are its variables, its parameters, the constants in which copies differ, and a weight for each output.

    `variables`, `parameters`, `constants` and `rows` have a row for each input or output and a column for each copy.
    """

    def __init__(self, code: Graph, slots: Any, levels: Indices, macros: list[Macro], tables: list[float]) -> None:
        self.levels, self.copies = levels, len(levels)
        kinds = code.op[(code.op <= ops.CONSTANT) | (code.op == ops.OUTPUT)]
        differs = (kinds == ops.CONSTANT) & (slots != slots[:, :1]).any(axis=1)
        self.variables, self.parameters, self.rows = (
            as_indices(slots[kinds == kind]) for kind in (ops.INPUT, ops.PARAMETER, ops.OUTPUT)
        )
        self.constants = slots[differs]
        self.opaque = next((macro for macro in called_by(code, macros) if isinstance(macro, Opaque)), None)

        kind = ca.MX if self.opaque else ca.SX
        blocks = (self.variables, self.parameters, self.constants, self.rows)
        self.inputs = [kind.sym(name, len(block)) for name, block in zip("vpcw", blocks, strict=True)]
        self._all_inputs = ca.vertcat(*self.inputs)
        variables, parameters, constants = (iter(ca.vertsplit(symbols)) for symbols in self.inputs[:3])
        leaves = [
            next(variables) if op == ops.INPUT else next(parameters) if op == ops.PARAMETER
            else next(constants) if varies else kind(value)
            for op, varies, value in zip(kinds.tolist(), differs.tolist(), slots[:, 0].tolist(), strict=True)
            if op != ops.OUTPUT
        ]  # fmt: skip
        builder = PatternBuilder(kind, macros, tables)
        self.outputs, self.frozen = ca.vertcat(*builder.replay(code, leaves)), builder.frozen
        self._expressions: dict[int, Any] = {VALUES: ca.densify(self.outputs)}
        self._graphs: dict[int, Graph] = {}

    @functools.cached_property
    def squares(self) -> _Squares | None:
        """Of the weighted outputs, if all copies have the same variables, and these are many."""
        if self.opaque or min(len(self.variables), self.copies) < LEAST_FOR_SQUARES or not self.shares(HESSIAN):
            return None
        variables, _, _, weights = self.inputs
        found = _split_squares(ca.densify(ca.dot(weights, self.outputs)), variables)
        return found if found.residuals.numel() else None

    def _hessian(self) -> Any:
        variables, _, _, weights = self.inputs
        if self.opaque and has_linear_spline(self.opaque.function):
            raise RuntimeError("CasADi would crash")
        if self.squares is None:
            return ca.triu(ca.hessian(ca.dot(weights, self.outputs), variables)[0])
        residuals, their_weights, rest = self.squares
        factors = ca.SX.sym("factors", residuals.numel())
        second_order = ca.triu(ca.hessian(ca.dot(factors, residuals) + rest, variables)[0])
        return ca.substitute(second_order, factors, 2 * their_weights * residuals)

    def expression(self, what: int) -> Any:
        if what not in self._expressions:
            variables, parameters, _, weights = self.inputs
            if what == JACOBIAN:
                derivative = ca.jacobian(self.outputs, variables)
            elif what == HESSIAN:
                derivative = self._hessian()
            elif what == SLOPES_OF_SQUARES:
                assert self.squares is not None
                slopes = ca.jacobian(self.squares.residuals, variables)
                derivative = ca.densify(ca.horzcat(slopes, 2 * self.squares.weights))
            else:
                derivative = ca.densify(ca.gradient(ca.dot(weights, self.outputs), parameters))
            self._expressions[what] = derivative
        return self._expressions[what]

    def entries(self, what: int) -> tuple[Indices, Indices]:
        """The row and the column of each entry of the Jacobian or the Hessian, for each copy unless all share them."""
        if not len(self.variables):
            return self.variables.ravel(), self.variables.ravel()
        rows, columns = self.expression(what).sparsity().get_triplet()
        left, right = self.rows if what == JACOBIAN else self.variables, self.variables
        copies = slice(1 if self.shares(what) else None)
        return left[rows, copies].ravel(), right[columns, copies].ravel()

    def shares(self, what: int) -> bool:
        """Whether all copies add to the same entries of this derivative, as the samples of a fit do."""
        tables = {JACOBIAN: (self.variables, self.rows), HESSIAN: (self.variables,)}.get(what)
        return tables is not None and self.copies > 1 and all((table == table[:, :1]).all() for table in tables)

    def function(self, what: int) -> ca.Function:
        """For CasADi to evaluate, on all inputs in one vector."""
        return ca.Function("piece", [self._all_inputs], [self.expression(what)])

    def graph(self, what: int) -> Graph:
        """For the lanes. The frozen symbols become nodes again."""
        if what not in self._graphs:
            inputs, count = self._all_inputs, self.expression(what).nnz()
            if self.frozen:
                symbols, operations, operands, places = zip(*self.frozen, strict=True)
                function = readable(
                    "piece", [inputs, ca.vertcat(*symbols)], [self.expression(what), ca.vertcat(*operands)]
                )
            else:
                function = readable("piece", [inputs], [self.expression(what)])
            writer = Writer(function.nnz_in())
            nodes = read_tape(function, writer)
            if self.frozen:
                writer.define(np.arange(len(symbols)) + inputs.numel(), nodes[count:], np.array(operations), places)
            self._graphs[what] = tidy(writer.finish(nodes[:count])._replace(inputs=inputs.numel()), share=True)
        return self._graphs[what]

    @functools.cached_property
    def degree_graph(self) -> Graph:
        """A graph whose outputs have the degrees of the pattern's. Of CasADi's calls we only know that they vary."""
        if not self.opaque:
            return self.graph(VALUES)
        writer = Writer(len(self.variables))
        total = writer.sums(np.array([writer.zero]), np.arange(len(self.variables)), np.zeros(len(self.variables), int))
        return tidy(writer.finish(writer.add(1, ops.EXP, total, total).repeat(len(self.rows))))

"""Rebuilding an expression one scalar operation at a time, so that a rule can replace some of them."""

from collections.abc import Callable, Collection
from typing import NamedTuple

import casadi as ca


class Operand(NamedTuple):
    value: ca.SX
    inputs: frozenset[int]  # the numbers of the function's inputs on which it depends


class Operation(NamedTuple):
    code: int  # CasADi's
    operands: list[Operand]
    callee: ca.Function | None = None

    def results(self) -> list[ca.SX]:
        """As they were."""
        values = [operand.value for operand in self.operands]
        if self.callee is None:
            return [ca.SX.unary(self.code, *values) if len(values) == 1 else ca.SX.binary(self.code, *values)]
        arguments = []
        for k in range(self.callee.n_in()):
            count = self.callee.nnz_in(k)
            arguments.append(ca.SX(self.callee.sparsity_in(k), ca.vertcat(ca.SX(0, 1), *values[:count])))
            values = values[count:]
        return [entry for result in self.callee.call(arguments) for entry in result.nonzeros()]


# Returns an operation's new result, or None to keep it.
Rule = Callable[[Operation], ca.SX | None]


def has_operation(function: ca.Function, codes: Collection[int]) -> bool:
    return any(function.instruction_id(k) in codes for k in range(function.n_instructions()))


def rebuilt(function: ca.Function, inputs: list[ca.SX], rule: Rule) -> ca.SX:
    """The one output of an SX function, in these inputs."""
    nodes, output = function.instructions_sx(), ca.SX(function.sparsity_out(0))
    work: dict[int, Operand] = {}
    for k in range(function.n_instructions()):
        code = function.instruction_id(k)
        sources = function.instruction_input(k)
        targets = function.instruction_output(k)
        if code == ca.OP_INPUT:
            number, entry = sources
            work[targets[0]] = Operand(inputs[number].nz[entry], frozenset([number]))
        elif code == ca.OP_CONST:
            work[targets[0]] = Operand(ca.SX(function.instruction_constant(k)), frozenset())
        elif code == ca.OP_OUTPUT:
            output.nz[targets[1]] = work[sources[0]].value
        else:
            callee = nodes[k].which_function() if code == ca.OP_CALL else None
            operation = Operation(code, [work[source] for source in sources], callee)
            replacement = rule(operation)
            results = operation.results() if replacement is None else [replacement]
            used = frozenset[int]().union(*(operand.inputs for operand in operation.operands))
            work.update((target, Operand(result, used)) for target, result in zip(targets, results, strict=True))
    return output

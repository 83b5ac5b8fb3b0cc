"""Finding the powers whose exponent varies in CasADi's graphs, and making them safe at the base zero."""

import casadi as ca

from casppd.derivatives.expressions import Expressions, expanded
from casppd.derivatives.reading.calls import called_functions, parts_of
from casppd.derivatives.reading.instructions import instructions_of
from casppd.derivatives.reading.survey import expands_faithfully, hides_derivatives
from casppd.derivatives.rewriting import Operation, rebuilt
from casppd.derivatives.scalar.zero_base import safe_power


def _has_own_power(function: ca.Function) -> bool:
    if function.is_a("SXFunction"):  # where a constant exponent has made another operation
        return bool((instructions_of(function)[:, 0] == ca.OP_POW).any())
    steps = range(function.n_instructions() if function.is_a("MXFunction") else 0)
    return any(_is_variable_power(function.instruction_MX(k)) for k in steps if function.instruction_id(k) == ca.OP_POW)


def _is_variable_power(node: ca.MX) -> bool:
    return bool(node.is_op(ca.OP_POW) and not node.dep(1).is_constant())


def has_variable_power(function: ca.Function) -> bool:
    return any(map(_has_own_power, parts_of(function)))


def _scalar_rule(operation: Operation) -> ca.SX | None:
    return safe_power(*(operand.value for operand in operation.operands)) if operation.code == ca.OP_POW else None


def _safe_scalar_outputs(function: ca.Function, inputs: list[ca.SX]) -> list[ca.SX]:
    own = function.sx_in()
    results = function.call(own, True, False)
    return [rebuilt(ca.Function("output", own, [result]), inputs, _scalar_rule) for result in results]


def _expansion_keeps_derivatives(function: ca.Function) -> bool:
    return expands_faithfully(function) and not any(map(hides_derivatives, parts_of(function)))


def _calls_a_variable_power(function: ca.Function) -> bool:
    return any(map(_has_own_power, called_functions(function)))


def _safe_callee(function: ca.Function) -> ca.Function | None:
    """None if it has no such power, or none that can be reached, as in an integrator or under the user's Jacobian."""
    if not has_variable_power(function) or hides_derivatives(function):
        return None
    if function.is_a("MXFunction"):
        inputs = function.mx_in()
        return ca.Function(function.name(), inputs, _safe_matrix_outputs(function, inputs))
    if not _expansion_keeps_derivatives(function):
        return None
    try:
        expansion = function.wrap().expand()
    except RuntimeError:
        return None
    if not _has_own_power(expansion):  # it is still inside a call
        return None
    inputs = expansion.sx_in()
    return ca.Function(function.name(), inputs, _safe_scalar_outputs(expansion, inputs))


def _safe_matrix_outputs(function: ca.Function, inputs: list[ca.MX]) -> list[ca.MX]:
    """Each node that is replaced becomes a symbol, whose definition may contain the symbols of others."""
    results = function.call(inputs, True, False)
    graph = ca.Function("graph", inputs, results)
    callees: dict[int, ca.Function | None] = {}
    nodes, definitions = [], []
    for node in map(graph.instruction_MX, range(graph.n_instructions())):
        if _is_variable_power(node):
            nodes.append(node)
            definitions.append(safe_power(node.dep(0), node.dep(1)))
        elif node.is_call():
            callee = node.which_function()
            if hash(callee) not in callees:
                callees[hash(callee)] = _safe_callee(callee)
            if (safe := callees[hash(callee)]) is not None:
                nodes += map(node.get_output, range(callee.n_out()))
                definitions += safe.call([node.dep(k) for k in range(node.n_dep())])
    symbols = [ca.MX.sym("node", node.sparsity()) for node in nodes]
    definitions = [ca.project(each, node.sparsity()) for each, node in zip(definitions, nodes, strict=True)]
    opened = ca.graph_substitute([*definitions, *results], nodes, symbols)
    return list(ca.substitute_inplace(symbols, opened[: len(nodes)], opened[len(nodes) :], False)[1])


def with_safe_powers(expressions: Expressions) -> Expressions:
    """The same problem with safe powers. If it had to be expanded, its x and p are new SX symbols.

    A function that is called is differentiated in all its inputs, and so in a base that is data, where its second
    derivative can be infinite. So calls that hold such a power are written out if they can be.
    """
    function = expressions.function()
    if not has_variable_power(function):
        return expressions
    if _calls_a_variable_power(function) and _expansion_keeps_derivatives(function):
        expansion = expanded(expressions)
        written_out = expansion.function()
        if not _calls_a_variable_power(written_out):
            expressions = expansion
            function = written_out
    rewrite = _safe_scalar_outputs if isinstance(expressions.x, ca.SX) else _safe_matrix_outputs
    f, g = rewrite(function, [expressions.x, expressions.p])
    return expressions._replace(f=f, g=g)


def safe_jacobian(expression: ca.MX, symbols: ca.MX) -> ca.MX:
    inputs = ca.symvar(expression)
    function = ca.Function("expression", inputs, [expression])
    if has_variable_power(function):
        (expression,) = _safe_matrix_outputs(function, inputs)
    return ca.jacobian(expression, symbols)

"""Small helpers for CasADi's expressions."""

from collections.abc import Callable, Iterable

import casadi as ca
import numpy as np


def column(parts: Iterable[ca.MX]) -> ca.MX:
    """Stacked, and an MX even if there are none."""
    return ca.vertcat(ca.MX(0, 1), *parts)


def chosen_rows(matrix: ca.MX, rows: np.ndarray) -> ca.MX:
    """CasADi's own indexing loses the shape of an empty choice."""
    return matrix[rows.tolist(), :] if len(rows) else ca.MX(0, matrix.size2())


def scalar_function(name: str, inputs: list[ca.MX], outputs: list[ca.MX]) -> ca.Function:
    """Expanded, unless it holds an operation that has no scalar form."""
    function = ca.Function(name, inputs, [ca.densify(output) for output in outputs])
    try:
        return function.expand()
    except RuntimeError:
        return function


def symbols_in(expression: ca.MX) -> set[int]:
    """Their hashes."""
    return {hash(symbol) for symbol in ca.symvar(expression)}


def outside(expression: ca.MX, inputs: list[ca.MX]) -> list[ca.MX]:
    """The symbols of an expression that are not among the inputs."""
    known = symbols_in(column(inputs))
    return [symbol for symbol in ca.symvar(expression) if hash(symbol) not in known]


def replaced(expression: ca.MX, replacement: Callable[[ca.MX], ca.MX]) -> ca.MX:
    """With the replacement of each of its symbols."""
    symbols = ca.symvar(expression)
    return ca.substitute([expression], symbols, [replacement(symbol) for symbol in symbols])[0]


def depending(rows: ca.MX, symbols: ca.MX, chosen: np.ndarray | None = None) -> np.ndarray:
    """For each row, whether it has one of the symbols' entries, or of those that a mask has chosen."""
    found = np.zeros(rows.numel(), bool)
    if not rows.numel() or not symbols.numel():
        return found
    if chosen is None:
        return np.array(ca.which_depends(ca.densify(rows), symbols, 1, True), bool)
    row, entry = (np.array(each, int) for each in ca.jacobian_sparsity(rows, symbols).get_triplet())
    found[row[chosen[entry]]] = True
    return found


def occurring(rows: ca.MX, symbols: ca.MX) -> np.ndarray:
    """For each entry of the symbols, whether a row has it."""
    if not rows.numel() or not symbols.numel():
        return np.zeros(symbols.numel(), bool)
    return np.array(ca.which_depends(rows, symbols, 1, False), bool)

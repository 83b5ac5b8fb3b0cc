"""Numerical arguments as CasADi takes them, to flat arrays."""

from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats, filled
from casppd.derivatives.reading.dm_memory import from_matrix, nonzeros_of
from casppd.problem.arguments import Arguments, BadArgument

DEFAULTS = {name: ca.nlpsol_default_in(k) for k, name in enumerate(Arguments._fields)}
_DOUBLE = np.dtype(float)


def _as_vector(name: str, value: Any, shape: tuple[int, int], empty_is_zero: bool) -> Floats | None:
    """None where CasADi has to do the call itself: for symbols, or for several columns of arguments."""
    size = shape[0] * shape[1]
    if isinstance(value, ca.DM):
        given = value.shape
        flat = from_matrix(value, given[0] * given[1])
    elif isinstance(value, np.ndarray | list | tuple | np.number):
        try:
            array = np.asarray(value)
        except Exception:  # CasADi's symbols raise a bare Exception here
            return None
        if array.dtype.kind not in "fiub":
            return None
        given, flat = array.shape, array.astype(float, "F").ravel("F")
    else:
        return None
    if flat.size == size and (given == shape or size in given or size <= 1):
        return flat
    if flat.size <= 1:
        return filled(size, flat[0] if flat.size else 0.0 if empty_is_zero else DEFAULTS[name])
    if len(given) == 2 and given[0] == shape[0] and given[1] % max(shape[1], 1) == 0:
        return None
    raise BadArgument(f"{name} has shape {given}, but must be a scalar or have {size} entries")


def as_arguments(given: dict[str, Any], shapes: list[tuple[int, int]], empty_is_zero: bool = False) -> Arguments | None:
    """The kinds of argument that loops pass again and again are converted here, without a further call."""
    if not given.keys() <= DEFAULTS.keys():
        unknown = given.keys() - DEFAULTS.keys()
        raise BadArgument(f"Unknown argument {min(unknown)!r}; the arguments are {', '.join(Arguments._fields)}")
    vectors = []
    for (name, value), shape in zip((DEFAULTS | given).items(), shapes, strict=True):
        size, vector = shape[0] * shape[1], None
        if type(value) is np.ndarray:
            if value.shape == (size,) and value.dtype == _DOUBLE and value.flags.carray:
                vector = value  # a solve only reads it
        elif isinstance(value, (int, float)):
            vector = np.zeros(size)
            if value:
                vector.fill(value)
        elif type(value) is list and len(value) == size and set(map(type, value)) <= {int, float}:
            vector = np.array(value, float)
        elif type(value) is ca.DM and value.size() == shape:
            vector = nonzeros_of(value, size)
        if vector is None:
            vector = _as_vector(name, value, shape, empty_is_zero)
        if vector is None:
            return None
        vectors.append(vector)
    return Arguments._make(vectors)

"""Numerical arguments as CasADi takes them, to flat arrays."""

import itertools
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from casppd.arrays import Floats, filled
from casppd.problem.arguments import Arguments, BadArgument

LONGEST_LIST = 1 << 16  # CasADi reads a list faster than an array, but a list takes four times the memory
DEFAULTS = {name: ca.nlpsol_default_in(k) for k, name in enumerate(Arguments._fields)}


def _as_vector(name: str, value: Any, shape: tuple[int, int], empty_is_zero: bool) -> Floats | None:
    """None where CasADi has to do the call itself: for symbols, or for several columns of arguments."""
    size = shape[0] * shape[1]
    if isinstance(value, int | float):
        return filled(size, value)
    if type(value) is np.ndarray and value.shape == (size,) and value.dtype == float:
        return value.copy()
    if isinstance(value, ca.DM):
        given = value.shape
        flat = np.fromiter(value.elements(), float, given[0] * given[1])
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


def _in_pieces(vector: Floats) -> ca.DM:
    pieces = (vector[first : first + LONGEST_LIST].tolist() for first in range(0, len(vector), LONGEST_LIST))
    return ca.vertcat(ca.DM(0, 1), *map(ca.DM, pieces))


def as_matrices(vectors: Sequence[Floats], shapes: Sequence[tuple[int, int]]) -> list[ca.DM]:
    """Short ones in one conversion, since each has a high fixed cost."""
    ends = [0, *itertools.accumulate(map(len, vectors))]
    if ends[-1] > LONGEST_LIST:
        parts = list(map(_in_pieces, vectors))
    else:
        parts = ca.vertsplit(ca.densify(np.concatenate(vectors).tolist()), ends)
    return [
        part if shape[1] == 1 else ca.reshape(part, shape) if shape[0] * shape[1] else ca.DM(*shape)
        for part, shape in zip(parts, shapes, strict=True)
    ]


def as_arguments(given: dict[str, Any], shapes: list[tuple[int, int]], empty_is_zero: bool = False) -> Arguments | None:
    if unknown := given.keys() - Arguments._fields:
        raise BadArgument(f"Unknown argument {min(unknown)!r}; the arguments are {', '.join(Arguments._fields)}")
    vectors = []
    for (name, default), shape in zip(DEFAULTS.items(), shapes, strict=True):
        vector = _as_vector(name, given.get(name, default), shape, empty_is_zero)
        if vector is None:
            return None
        vectors.append(vector)
    return Arguments(*vectors)

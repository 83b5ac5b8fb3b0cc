"""Imported functions as nodes that CasADi can differentiate twice, by the derivatives that their library gives."""

import ctypes
import functools
from typing import Any

import casadi as ca
import numpy as np

from casppd.ampl.expressions import Call
from casppd.ampl.libraries import Arglist, Registered, library_paths, load_library
from casppd.ampl.scanner import UnreadableModel
from casppd.arrays import Floats
from casppd.derivatives.reading.macros import Opaque

TAKES_STRINGS, IS_NOT_A_NUMBER = 1, 2 | 4 | 32  # bits of a function's kind; the last are strings, chance and tuples
VALUE, GRADIENT, HESSIAN = range(3)


class _Site:
    """A function with its string arguments."""

    def __init__(self, function: Registered, call: Call) -> None:
        self._function, self._name = function, call.name
        self.complaint = ""  # the last error that the function has reported
        self.size = size = call.strings.count(None)
        texts = [text for text in call.strings if text is not None]
        numbers, strings = iter(range(size)), iter(range(-1, -len(texts) - 1, -1))
        places = [next(numbers if text is None else strings) for text in call.strings]
        self._numbers, self._gradient = np.zeros((2, size))
        self._triangle = np.zeros(size * (size + 1) // 2)
        high, low = np.maximum.outer(*[np.arange(size)] * 2), np.minimum.outer(*[np.arange(size)] * 2)
        self._in_triangle = (low + high * (high + 1) // 2).ravel()
        self._arglist = Arglist(
            n=len(places),
            nr=size,
            at=(ctypes.c_int * len(places))(*places),
            ra=self._numbers.ctypes.data,
            sa=(ctypes.c_char_p * len(texts))(*texts),
            funcinfo=function.info,
            AE=ctypes.addressof(function.library.exports),
            nin=len(places),
            nsin=len(texts),
        )

    def evaluate(self, order: int, numbers: Floats, out: Floats) -> None:
        """The value, the gradient or the Hessian. It is NaN where the function reports an error."""
        arglist, library = self._arglist, self._function.library
        with library.lock:
            self._numbers[:] = numbers[: self.size]
            self._gradient.fill(0.0)
            self._triangle.fill(0.0)
            arglist.derivs = self._gradient.ctypes.data if order >= GRADIENT else None
            arglist.hes = self._triangle.ctypes.data if order == HESSIAN else None
            arglist.Errmsg = None
            value = self._function.code(arglist)
            if arglist.Errmsg:
                out.fill(np.nan)
                self.complaint = f"{self._name} reported: {arglist.Errmsg.decode(errors='replace')}"
            elif order == HESSIAN:
                out[:] = self._triangle[self._in_triangle]
            else:
                out[:] = value if order == VALUE else self._gradient
            library.scratch.clear()


class _Derivative(ca.Callback):
    """Of some order, as one dense column. Its own Jacobian is that of the next order."""

    def __init__(self, site: _Site, order: int) -> None:
        ca.Callback.__init__(self)
        self._site, self._order = site, order
        self.construct(f"imported_{order}", {})

    def get_sparsity_in(self, k: int) -> ca.Sparsity:
        return ca.Sparsity.dense(max(self._site.size, 1))  # a call without numbers is given a zero

    def get_sparsity_out(self, k: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._site.size**self._order)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        if outputs[0] is not None:
            self._site.evaluate(self._order, np.frombuffer(inputs[0]), np.frombuffer(outputs[0]))
        return 0

    def has_jacobian(self) -> bool:
        return self._order < HESSIAN

    @functools.cached_property
    def _next(self) -> "_Derivative":
        return _Derivative(self._site, self._order + 1)

    def get_jacobian(self, name: str, inputs: list[str], outputs: list[str], options: Any) -> ca.Function:
        numbers, result = ca.MX.sym("numbers", self.sparsity_in(0)), ca.MX.sym("result", ca.Sparsity(*self.size_out(0)))
        shape = self.size1_out(0), self.size1_in(0)
        jacobian = ca.reshape(self._next(numbers), *shape) if self._site.size else ca.MX(*shape)
        return ca.Function(name, [numbers, result], [jacobian], inputs, outputs)


class Imported(Opaque):
    def __init__(self, function: Registered, call: Call) -> None:
        self.site = _Site(function, call)
        super().__init__(_Derivative(self.site, VALUE), call.name)


@functools.cache
def _macro(path: str, call: Call) -> Imported:
    """Kept for good, like its library, since CasADi does not keep a Callback alive."""
    function = load_library(path).functions[call.name]
    count, least = len(call.strings), -function.arguments - 1
    if function.kind & IS_NOT_A_NUMBER:
        raise UnreadableModel(f"its imported function {call.name} is random, or does not return a number")
    if count != function.arguments and not 0 <= least <= count:
        wanted = f"at least {least}" if least >= 0 else function.arguments
        raise UnreadableModel(f"it gives {count} arguments to its imported function {call.name}, which takes {wanted}")
    if call.strings.count(None) < count and not function.kind & TAKES_STRINGS:
        raise UnreadableModel(f"it gives a string to its imported function {call.name}, which takes only numbers")
    return Imported(function, call)


def bind_functions(calls: list[Call], variable: str) -> list[Imported]:
    """`variable` is the value of AMPLFUNC. Nothing else says which libraries to load."""
    if not calls:
        return []
    homes: dict[str, str] = {}
    faults = []
    paths = library_paths(variable)
    for path in paths:
        try:
            homes = dict.fromkeys(load_library(path).functions, path) | homes
        except OSError as error:
            faults.append(f"The library {path} cannot be loaded: {error}.")
    if missing := [name for name in dict.fromkeys(call.name for call in calls) if name not in homes]:
        named = f"AMPLFUNC names {', '.join(paths)}." if paths else "Set AMPLFUNC to the path of their library."
        raise UnreadableModel(
            " ".join([f"no library has its imported functions {', '.join(missing)}.", named, *faults])
        )
    macros = [_macro(homes[call.name], call) for call in calls]
    for each in macros:
        each.site.complaint = ""
    return macros

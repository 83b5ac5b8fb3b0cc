"""Running a kernel as plain Python, which is right on every machine.

Its source is rewritten so that it computes as the compiled code does: an array's entries are read as Python's numbers,
and neither a division nor a function raises where IEEE arithmetic has an infinity or NaN.
"""

import ast
import inspect
import math
import textwrap
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from casppd.compilation import plain_intrinsics
from casppd.compilation.declarations import INTRINSICS

_CONVERTED = ("int", "float", "bool")
_ITERATING = ("enumerate", "zip")
_NUMPY_NAMES = {"asin": "arcsin", "acos": "arccos", "acosh": "arccosh", "atanh": "arctanh", "pow": "power"}


def _read(container: Any, index: Any) -> Any:
    if type(container) is np.ndarray and (container.ndim == 1 or type(index) is tuple):
        return container.item(index)
    return container[index]


def _entries(container: Any) -> Any:
    return map(container.item, range(len(container))) if type(container) is np.ndarray else container


def _never_raising(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return float(getattr(np, _NUMPY_NAMES.get(name, name))(*map(float, arguments)))

    return call


_real_power = _never_raising(math.pow, "pow")


def _power(base: Any, exponent: Any) -> Any:
    return base**exponent if type(base) is int and type(exponent) is int else _real_power(base, exponent)


def _divide(dividend: Any, divisor: Any) -> Any:
    return dividend / divisor if divisor else dividend * math.copysign(math.inf, divisor)


_MATH = {name: _never_raising(each, name) if callable(each) else each for name, each in vars(math).items()}
_HELPERS = {f"_plain{each.__name__}": each for each in (_read, _entries, _power, _divide)}
_HELPERS["math"] = types.SimpleNamespace(**_MATH)  # type: ignore[assignment]


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _converted(annotation: ast.expr | None, value: ast.expr) -> ast.expr:
    return _call(annotation.id, value) if isinstance(annotation, ast.Name) and annotation.id in _CONVERTED else value


class _Rewriter(ast.NodeTransformer):
    def visit_FunctionDef(self, node: ast.FunctionDef) -> Any:
        self._returns, conversions = node.returns, []
        for each in node.args.args:
            if isinstance(value := _converted(each.annotation, ast.Name(each.arg, ast.Load())), ast.Call):
                conversions.append(ast.Assign([ast.Name(each.arg, ast.Store())], value))
            each.annotation = None
        node.body, node.decorator_list, node.returns = [*conversions, *map(self.visit, node.body)], [], None
        return node

    def visit_Return(self, node: ast.Return) -> Any:
        node.value = node.value and _converted(self._returns, self.visit(node.value))
        return node

    def visit_Subscript(self, node: ast.Subscript) -> Any:
        self.generic_visit(node)
        return _call("_plain_read", node.value, node.slice) if isinstance(node.ctx, ast.Load) else node

    def visit_AugAssign(self, node: ast.AugAssign) -> Any:
        before = ast.parse(ast.unparse(node.target), mode="eval").body
        return self.visit(ast.copy_location(ast.Assign([node.target], ast.BinOp(before, node.op, node.value)), node))

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        helper = {ast.Div: "_plain_divide", ast.Pow: "_plain_power"}.get(type(node.op))
        return _call(helper, node.left, node.right) if helper else node

    def visit_For(self, node: ast.For) -> Any:
        self.generic_visit(node)
        name = getattr(getattr(node.iter, "func", None), "id", None)
        if isinstance(node.iter, ast.Call) and name in _ITERATING:
            node.iter.args = [_call("_plain_entries", each) for each in node.iter.args]
        elif name != "range":
            node.iter = _call("_plain_entries", node.iter)
        return node


def as_plain_python(function: Any) -> Callable[..., Any]:
    for each in INTRINSICS:
        each.point_at(getattr(plain_intrinsics, each.name))
    try:
        lines, first = inspect.getsourcelines(function)
    except OSError as error:
        raise RuntimeError("casppd has no machine code here, and needs its sources to run without") from error
    tree = ast.fix_missing_locations(_Rewriter().visit(ast.parse(textwrap.dedent("".join(lines)))))
    defined: dict[str, Any] = {}
    code = compile(ast.increment_lineno(tree, first - 1), function.__code__.co_filename, "exec")
    exec(code, function.__globals__ | _HELPERS, defined)
    return defined[function.__name__]  # type: ignore[no-any-return]

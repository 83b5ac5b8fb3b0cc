"""The problem's functions under the names and signatures that CasADi's solvers give them."""

import functools
from typing import Any

import casadi as ca

from casppd.derivatives.expressions import Expressions, expanded
from casppd.derivatives.reading.tables import has_linear_spline

_WITH_MULTIPLIERS = ["x", "p", "lam:f", "lam:g"]
SIGNATURES = {
    "nlp_f": (["x", "p"], ["f"]),
    "nlp_g": (["x", "p"], ["g"]),
    "nlp_grad": (_WITH_MULTIPLIERS, ["f", "g", "grad:gamma:x", "grad:gamma:p"]),
    "nlp_grad_f": (["x", "p"], ["f", "grad:f:x"]),
    "nlp_hess_l": (_WITH_MULTIPLIERS, ["triu:hess:gamma:x:x"]),
    "nlp_jac_g": (["x", "p"], ["g", "jac:g:x"]),
}
OPTION_FOR = {"nlp_grad_f": "grad_f", "nlp_jac_g": "jac_g", "nlp_hess_l": "hess_lag"}


def _merged(common: dict[str, Any], specific: dict[str, Any]) -> dict[str, Any]:
    both = {key for key in common.keys() & specific.keys() if isinstance(common[key], dict)}
    return common | specific | {key: _merged(common[key], specific[key]) for key in both}


class NamedFunctions:
    """Each is the user's own, or is formed by CasADi when it is first asked for."""

    def __init__(self, expressions: Expressions, options: dict[str, Any], compiled: dict[str, ca.Function]) -> None:
        """`options` are nlpsol's, and `compiled` is what came with a compiled problem."""
        self._expressions, self._options = expressions, options
        given = {name: options[option] for name, option in OPTION_FOR.items() if options.get(option) is not None}
        self.given: dict[str, ca.Function] = compiled | dict(options.get("cache", {})) | given
        self._formed: dict[str, ca.Function] = {}

    @functools.cached_property
    def oracle(self) -> ca.Function:
        return (expanded(self._expressions) if self._options.get("expand") else self._expressions).function()

    def get(self, name: str) -> ca.Function:
        if name not in SIGNATURES:
            raise RuntimeError(f"No function {name!r} in this casppd solver. There are: {', '.join(SIGNATURES)}")
        if name not in self.given and name not in self._formed:
            if name == "nlp_hess_l" and has_linear_spline(self.oracle):
                raise RuntimeError(
                    "casppd does not let CasADi differentiate a B-spline of degree 1 twice, which crashes"
                )
            common, specific = self._options.get("common_options", {}), self._options.get("specific_options", {})
            options = _merged(common, specific.get(name, {}))
            self._formed[name] = self.oracle.factory(name, *SIGNATURES[name], {"gamma": ["f", "g"]}, options)
        return self.given[name] if name in self.given else self._formed[name]

    def to_use(self, name: str) -> ca.Function | None:
        """If the user has a say in this one, which the solve must then respect."""
        is_tuned = self._options.get("common_options") or name in self._options.get("specific_options", {})
        return self.get(name) if name in self.given or is_tuned else None

    def generate(self, file_name: str, options: dict[str, Any]) -> str:
        generator = ca.CodeGenerator(file_name, options)
        for function in (self.oracle, *map(self.get, SIGNATURES)):
            generator.add(function)
        return str(generator.generate())

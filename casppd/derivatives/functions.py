"""What the rest of casppd knows of a problem's values, first derivatives and Lagrangian Hessian."""

import abc
from concurrent.futures import Executor

import numpy as np

from casppd.arrays import Flags, Floats, Indices, Integers, copy
from casppd.compilation import kernel, record
from casppd.derivatives.evaluator import Evaluator
from casppd.derivatives.expressions import Expressions


@record
class Functions(abc.ABC):
    """Set `x`, `p`, `lam_f` and `lam_g` in place; `moved` tells the evaluators that x has changed."""

    expressions: Expressions | None  # unless they were read from a file
    description: str  # how they are evaluated, for the user
    failing_party = "CasADi"  # whose words an evaluator's failure has
    n: int
    m: int
    x: Floats
    p: Floats
    lam_f: Floats
    lam_g: Floats

    values: Evaluator
    f: Floats
    g: Floats

    first: Evaluator
    gradient: Floats
    jacobian: Floats
    jacobian_row: Indices
    jacobian_column: Indices

    second: Evaluator | None
    no_hessian_because = ""  # if it was wanted
    hessian: Floats  # the upper triangle; without `second`, a diagonal of zeros
    hessian_row: Indices
    hessian_column: Indices

    is_quadratic: bool  # f is quadratic and g is affine
    _constant_hessian: bool  # it is then the objective's alone, evaluated once for each solve and without lam_f
    _once: Evaluator | None  # what depends on the parameters alone, and is evaluated as a solve begins

    # Further threads, for the length of a solve.
    helpers: Executor | None = None
    threads: int

    @abc.abstractmethod
    def parameter_gradient(self) -> Evaluator | None:
        """Of f + lam_g'g; None if CasADi cannot form it."""

    @abc.abstractmethod
    def degrees(self) -> Flags:
        """Of f and each row of g, as in graph.py."""

    @abc.abstractmethod
    def simple_rows(self) -> tuple[Integers, Evaluator | None]:
        """The rows that are affine in one variable, and what gives their values and slopes, evaluating little else."""

    def constant_slopes(self) -> Floats:
        """The part of each entry of the Jacobian that is the same in every solve, as far as it is known."""
        return np.zeros(len(self.jacobian))

    def lagrangian_gradient(self, lam_g: Floats) -> Floats:
        """Of f + lam_g'g, by the first derivatives as they stand."""
        return self.gradient + np.bincount(self.jacobian_column, self.jacobian * lam_g[self.jacobian_row], self.n)

    def _single_entry_rows(self) -> Integers:
        return (np.bincount(self.jacobian_row, minlength=self.m) == 1).nonzero()[0]

    def _go_without_hessian(self) -> None:
        self.second, self.hessian = None, np.zeros(self.n)
        self.hessian_row = self.hessian_column = np.arange(self.n, dtype=np.uint32)

    @kernel
    def begin(self, p: Floats) -> None:
        """Forget the last solve."""
        copy(p, self.p)
        self.lam_f[0] = 1.0
        self.values.reset()
        self.first.reset()
        if self.second is not None:
            self.second.reset()
        if self._once is not None:
            self._once.compute()

    def effort(self) -> tuple[tuple[int, float], ...]:
        """The calls and seconds since the solve began, for the values, the first and the second derivatives."""
        values, first, second = self.values, self.first, self.second
        of_hessian = (0, 0.0) if second is None else (second.calls, second.seconds)
        return (values.calls, values.seconds), (first.calls, first.seconds), of_hessian

    @kernel
    def moved(self) -> None:
        self.values.current = self.first.current = False
        self.multipliers_changed()

    @kernel
    def multipliers_changed(self) -> None:
        second = self.second
        if second is not None and not self._constant_hessian:
            second.current = False

    @kernel
    def hessian_factor(self) -> float:
        return self.lam_f[0] if self._constant_hessian else 1.0

    def differentiate_with_helpers(self) -> None:
        """The first derivatives, and the Hessian too if a helper gets it for free. The multipliers are set."""
        self.first.update()

"""The solution of a control problem."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.arrays import Floats, Integers
from casppd.control.meshes.spaces import Places, gauss, in_every_element, locate
from casppd.control.results.error import Estimate, estimate_error
from casppd.control.results.plotting import plot_trajectories
from casppd.control.results.simulation import simulate_solution
from casppd.control.results.trajectory import Costates, Trajectory
from casppd.control.stating.copying import Copyable
from casppd.control.stating.expressions import column, outside
from casppd.control.stating.model import Model
from casppd.control.stating.numbers import numerical
from casppd.control.stating.phase import Phase, as_symbolic
from casppd.control.stating.quantity import FUNCTION_KINDS, Quantity
from casppd.control.stating.statement import Statement
from casppd.control.stating.times import shown_time

# Gives a row for each entry, and a column for each place.
Reader = Callable[[Places], Floats]


class Reading(NamedTuple):
    """An expression in the symbols of one phase, at those of the times that are taken from that phase."""

    trajectory: Trajectory
    expression: ca.MX
    places: Places
    is_chosen: np.ndarray  # for each time


# Gives the covariance of the readings, given the values of the totals too.
Propagation = Callable[[list[Reading], Floats], Floats]


class Refinement(NamedTuple):
    """One mesh of an adaptive solve."""

    mesh: Floats
    degrees: Integers  # of the elements, phase after phase
    objective: float
    error: float
    success: bool  # of the solver on this mesh
    status: str
    iterations: int
    seconds: float


def _translated(expression: ca.MX, source: Statement, target: Statement, totals: ca.MX) -> ca.MX | None:
    """In the namesakes that another phase has of its symbols, if it has them all."""
    pairs = [(source.time, target.time)]
    for quantity in source.of_kind(*FUNCTION_KINDS):
        if (namesake := target.named(quantity.name, *FUNCTION_KINDS)) and namesake.size == quantity.size:
            pairs += [(quantity.symbol, namesake.symbol), (quantity.rate, namesake.rate)]
    expression = ca.substitute([expression], *map(list, zip(*pairs, strict=True)))[0]
    return None if outside(expression, [*target.pointwise_inputs(), totals]) else expression


def _stretched(trajectory: Trajectory, quantity: Quantity) -> Callable[[Floats, Floats], Floats]:
    return lambda fractions, _: trajectory.evaluate(quantity.symbol, locate(trajectory.grid.mesh, fractions))


class Solution(Copyable):
    """Piecewise polynomials in the problem's own units, over all phases or over one."""

    def __init__(
        self,
        model: Model,
        trajectories: list[Trajectory],
        stats: dict[str, Any],
        costates: Callable[[], list[Costates]] | None,
        only: int | None = None,
    ) -> None:
        self._model, self._whole, self._stats, self._only = model, trajectories, stats, only
        self._find_costates = costates and functools.cache(costates)
        self._trajectories = trajectories if only is None else [trajectories[only]]
        self.success, self.message = bool(stats["success"]), str(stats.get("diagnosis", {}).get("message", ""))
        self.mesh = np.unique(np.concatenate([trajectory.mesh_times for trajectory in self._trajectories]))
        self.initial_time, self.final_time = float(self.mesh[0]), float(self.mesh[-1])
        self.refinements: list[Refinement] = []
        self._propagate: Propagation | None = None

    def __repr__(self) -> str:
        return f"Solution({self._stats['return_status']}, objective {self.objective:.8g})"

    def stats(self) -> dict[str, Any]:
        return self._stats

    @property
    def objective(self) -> float:
        """The cost as stated, with that of soft constraints, but without the terms of finite elements."""
        return float(self.value(self._model.cost))

    @functools.cached_property
    def _estimates(self) -> list[Estimate]:
        return list(map(estimate_error, self._trajectories))

    @property
    def error(self) -> float:
        """The estimated relative error of the states in any element, or violation of a path constraint there."""
        return max(float(estimate.total.max()) for estimate in self._estimates)

    def _worst_error(self) -> str:
        trajectory, estimate = max(
            zip(self._trajectories, self._estimates, strict=True), key=lambda p: p[1].total.max()
        )
        k, times = int(estimate.total.argmax()), trajectory.mesh_times
        where = f" in {trajectory.statement}" if len(self._whole) > 1 else ""
        first, last = (shown_time(each, times[k + 1] - times[k]) for each in times[k : k + 2])
        span = f"between t = {first} and {last}{where}"
        return f"the estimated relative error is {self.error:.1e}, {span}"

    def phase(self, name: str | Phase) -> "Solution":
        """The part over one phase."""
        names, name = [phase.name for phase in self._model.phases], name.name if isinstance(name, Phase) else name
        if name not in names:
            raise ValueError(f"The problem has no phase {name!r}, only {', '.join(map(repr, names))}")
        part = Solution(self._model, self._whole, self._stats, self._find_costates, names.index(name))
        part.refinements = self.refinements
        part._propagate = self._propagate
        return part

    def _line(self, owner: Statement) -> list[Trajectory]:
        """Those over which something of this phase is followed."""
        if self._only is not None:
            return self._trajectories
        return [self._whole[phase.number] for phase in self._model.line_through(owner)]

    def _shares(self, trajectories: list[Trajectory], t: Any) -> list[tuple[Places, np.ndarray]]:
        """Each time is taken from the first trajectory that covers it. For each: its places, and which times."""
        times = self.mesh if t is None else numerical(t, "t").ravel()
        shares, is_open = [], np.ones(times.size, bool)
        for trajectory in trajectories:
            is_chosen = is_open & trajectory.covers(times)
            shares.append((trajectory.locate(times[is_chosen]), is_chosen))
            is_open = is_open & ~is_chosen
        if t is not None and is_open.any():
            spans = (f"from {each.start:.12g} to {each.start + each.horizon:.12g}" for each in trajectories)
            raise ValueError(f"t = {times[is_open][0]:.12g} is outside the horizon, {' and '.join(spans)}")
        return shares

    def _read(self, readers: dict[Trajectory, Reader], size: int, t: Any) -> Any:
        times = self.mesh if t is None else numerical(t, "t")
        values = np.full((size, times.size), np.nan)
        for reader, (places, is_chosen) in zip(readers.values(), self._shares(list(readers), t), strict=True):
            values[:, is_chosen] = reader(places)
        values = values.reshape(size, *times.shape)
        return values[0] if size == 1 else values

    def _named(self, name: str) -> Quantity:
        phases = [trajectory.statement for trajectory in self._trajectories]
        known = [*(each for phase in phases for each in phase.quantities.values()), *phases[0].shared]
        known = [each for each in known if not each.is_hidden]
        for quantity in known:
            if quantity.name == name:
                return quantity
        raise ValueError(
            f"The problem has nothing named {name!r}, only {', '.join(dict.fromkeys(q.name for q in known))}"
        )

    def _symbolic(self, expression: Any) -> ca.MX:
        if isinstance(expression, list | tuple):
            return column(map(ca.vec, map(self._symbolic, expression)))
        if not isinstance(expression, str):
            return as_symbolic(expression, "The argument of value")
        quantity = self._named(expression)
        is_final_time = quantity is self._model.phases[0].horizon
        return (
            quantity.symbol + self._model.initial_time
            if is_final_time
            else ca.reshape(quantity.symbol, *quantity.shape)
        )

    def value(self, expression: Any, t: Any = None) -> Any:
        """An expression, the quantity of that name, or a list of those, at the time or times t: by default at `mesh`.

        Time is the last axis. A constant needs no t, and a scalar has no first axis. In another phase a symbol stands
        for its namesake; at a point of `mesh` where it has none, the value is NaN.
        """
        expression = self._symbolic(expression)
        is_matrix = min(expression.shape) > 1 and expression.is_valid_input() and len(ca.symvar(expression)) == 1
        totals = self._model.endpoint_inputs()[0]
        if ca.depends_on(expression, totals):
            expression = ca.substitute(expression, totals, ca.MX(self._totals()))
        versions, times = self._versions(expression, t)
        readers: dict[Trajectory, Reader] = {each: functools.partial(each.evaluate, own) for each, own in versions}
        values = self._read(readers, expression.numel(), times)
        is_single = t is None and times is not None
        return values.reshape(expression.shape, order="F") if is_matrix and is_single else values

    def _totals(self) -> Floats:
        return np.concatenate([trajectory.totals() for trajectory in self._whole])

    def _versions(self, expression: ca.MX, t: Any) -> tuple[list[tuple[Trajectory, ca.MX]], Any]:
        """The expression in the symbols of each phase that has it; and t, of which a constant needs only one."""
        constants = self._model.endpoint_inputs()
        varying = outside(expression, constants)
        if not varying:
            return [(each, expression) for each in self._trajectories], self.initial_time if t is None else t
        owner = next(filter(None, map(self._model.owner, varying)), self._model.phases[0])
        for symbol in outside(expression, [*owner.pointwise_inputs(), constants[0]]):
            why = (
                f"is not of {owner}, as the rest is"
                if self._model.owner(symbol)
                else "is not part of the solved problem"
            )
            raise ValueError(f"The expression contains {self._model.describe(symbol)}, which {why}")
        versions = [
            (each, own)
            for each in self._line(owner)
            if (own := _translated(expression, owner, each.statement, constants[0])) is not None
        ]
        if not versions:
            raise ValueError(f"The expression has symbols of {owner} that {self._trajectories[0].statement} lacks")
        return versions, t

    def covariance(self, expression: Any, t: Any = None) -> Any:
        """Of the entries of `value(expression, t)`, flattened, if the cost is a negative log-likelihood.

        It is a matrix, but a number for a single entry. Limits that are active count as equalities.
        """
        if self._propagate is None:
            raise ValueError(
                "Only what a successful solve returns has a covariance; a failure, a simulation, a controller's plan "
                "and a loaded solution have none"
            )
        versions, times = self._versions(self._symbolic(expression), t)
        shares = self._shares([trajectory for trajectory, _ in versions], self.mesh if times is None else times)
        readings = [
            Reading(*version, *share) for version, share in zip(versions, shares, strict=True) if share[1].any()
        ]
        matrix = self._propagate(readings, self._totals()) if readings else np.zeros((0, 0))
        return matrix.item() if matrix.size == 1 else matrix

    def _costates_of(self, trajectory: Trajectory) -> Costates:
        if self._find_costates is None:
            raise ValueError("A simulation has no costates; ask the solution that it came from")
        return self._find_costates()[self._whole.index(trajectory)]

    def _costate_values(self, trajectory: Trajectory, rows: slice, places: Places) -> Floats:
        space, coefficients, _ = self._costates_of(trajectory)
        return space.evaluate(coefficients[rows], places)

    def costate(self, state: ca.MX | str, t: Any = None) -> Any:
        """The derivative of the least cost by a state, or by the state of that name, at the times t, as for `value`."""
        symbol = self._named(state).symbol if isinstance(state, str) else state
        for owner in self._model.phases:
            for quantity in owner.of_kind("state"):
                if isinstance(symbol, ca.MX) and ca.is_equal(symbol, quantity.symbol):
                    readers: dict[Trajectory, Reader] = {
                        each: functools.partial(self._costate_values, each, each.statement.rows_of(own, "state"))
                        for each in self._line(owner)
                        if (own := each.statement.named(quantity.name, "state")) and own.size == quantity.size
                    }
                    return self._read(readers, quantity.size, t)
        raise ValueError(f"costate takes a whole state of the solved problem, or its name, not {state}")

    def hamiltonian(self, t: Any = None) -> Any:
        """The integrand plus the costates times the dynamics, at the times t, as for `value`."""

        def values(trajectory: Trajectory, places: Places) -> Floats:
            statement, weights = trajectory.statement, ca.DM(self._costates_of(trajectory).weights)
            if statement.is_discrete:
                raise ValueError("A problem in discrete time has no Hamiltonian function of time")
            products = self._costate_values(trajectory, slice(None), places) * trajectory.evaluate(
                statement.velocities(), places, True
            )
            integrand = trajectory.evaluate(ca.dot(weights, statement.integrands()), places, True)
            return np.asarray(integrand + products.sum(axis=0))

        return self._read({each: functools.partial(values, each) for each in self._line(self._model.phases[0])}, 1, t)

    def simulate(self) -> "Solution":
        """The same, but with the states that an adaptive integrator finds under the solved controls."""
        simulated = simulate_solution(self._model, self._trajectories)
        by_phase = {each.statement: each for each in (*self._whole, *simulated)}
        result = Solution(self._model, list(by_phase.values()), self._stats, None, self._only)
        if not all(np.isfinite(each.states).all() for each in simulated):
            result._conclude([], "The integrator failed; from there on the states are NaN.", "Simulation_Failed")
        return result

    def residual(self) -> Floats:
        """For each element, the largest residual of the dynamics and path equations between its points.

        Each is relative to its nominal size. Large entries show where the mesh should be finer.
        """
        parts = []
        for trajectory in self._trajectories:
            states, degrees = trajectory.statement.of_kind("state"), trajectory.grid.degrees
            if trajectory.statement.is_discrete:
                parts.append(np.zeros(len(degrees)))
                continue
            equations = [
                (state.rate - state.dynamics) / state.nominal for state in states if state.dynamics is not None
            ]
            places = in_every_element(degrees, lambda degree: gauss(2 * degree + 3).points)
            values = np.abs(trajectory.evaluate(column(equations + trajectory.statement.equations()), places, True))
            parts.append(np.maximum.reduceat(values.max(axis=0), np.searchsorted(places.element, range(len(degrees)))))
        return np.concatenate(parts)

    def plot(self, *names: Any, axes: Any = None, **style: Any) -> Any:
        """Draw the named functions of time, by default all, and return the matplotlib axes."""
        flat = [each for name in names for each in (name if isinstance(name, list | tuple) else [name])]
        return plot_trajectories(self._trajectories, tuple(map(str, flat)), axes, style)

    def _conclude(self, refinements: list[Refinement], message: str, failure: str | None) -> None:
        """Add what is known beyond the last solve."""
        diagnosis = {"rows": [], "variables": []} | self._stats.get("diagnosis", {}) | {"message": message}
        self._stats = self._stats | {"diagnosis": diagnosis}
        if failure:
            self._stats |= {"success": False, "return_status": failure, "unified_return_status": "SOLVER_RET_LIMITED"}
        self.refinements, self.message, self.success = refinements, message, bool(self._stats["success"])

    def _lend(self, model: Model) -> None:
        """Become the guess of every quantity that has a namesake in the phase of that name, stretched to it."""
        ours = {each.statement.name: each for each in self._trajectories}
        if self._whole[0] is self._trajectories[0]:
            ours.setdefault(model.phases[0].name, self._whole[0])
        for statement in (phase for phase in model.phases if phase.name in ours):
            trajectory = ours[statement.name]
            for quantity in statement.quantities.values():
                is_guessed = quantity.kind not in ("parameter", "signal") and not quantity.is_hidden
                if is_guessed and (namesake := trajectory.statement.named(quantity.name)):
                    if namesake.size != quantity.size:
                        raise ValueError(
                            f"The {quantity} has size {quantity.size}, but {namesake.size} in the solution"
                        )
                    quantity.guess = _stretched(trajectory, namesake)

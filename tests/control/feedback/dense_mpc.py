"""A controller's step on a random plant as a dense quadratic program, written from the manual alone.

The unknowns are the controls of each interval, and then the slacks of the soft limit. Whatever is affine in them is a
matrix with one further column, the last, for its constant.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np
from random_plants import AFTER, BEFORE
from scipy.optimize import linprog

ROOT_6 = np.sqrt(6)
RADAU_POINTS = {2: np.array([1 / 3, 1]), 3: np.array([(4 - ROOT_6) / 10, (4 + ROOT_6) / 10, 1])}
RUNGE_KUTTA = ((0, 1 / 6, AFTER), (1 / 2, 1 / 3, AFTER), (1 / 2, 1 / 3, AFTER), (1, 1 / 6, BEFORE))
LEEWAY = 1e-7  # beyond the least violation, as a share of it


class Point(NamedTuple):
    time: float
    side: int
    weight: float  # in an integral
    state: np.ndarray


class Move(NamedTuple):
    controls: np.ndarray
    least_violation: float  # the sum over the rows of the ceiling
    room: float  # by how much the ceiling could be lowered


class DenseProgram:
    def __init__(self, plant, task, now, state, last_controls, offsets):
        """`offsets` has the parameter's value for each interval."""
        self.plant, self.task = plant, task
        self.controls = len(last_controls)
        mesh = np.arange(task.mesh[-1] + 1) if plant.is_discrete else task.mesh
        self.moves = self.controls * (len(task.mesh) - 1)
        self.size = self.moves + (len(mesh) - 1) * max(task.degree, 1)
        self.unknowns = np.eye(self.size, self.size + 1)
        self.unused_slacks = iter(self.unknowns[self.moves :])
        self.squares, self.linear = [], np.zeros(self.size + 1)
        self.hard_rows, self.ceiling_rows = [], []  # each is at most 0

        x, before = self.constant(state), self.constant(last_controls)
        for start, width in zip(mesh[:-1], np.diff(mesh), strict=True):
            interval = np.searchsorted(task.mesh, start, side="right") - 1
            u = self.unknowns[interval * self.controls :][: self.controls]
            self.add_move(u, (u - before) / width, width)
            running, limited = self.element(Point(now + start, AFTER, width, x), u)
            for point in running:
                self.add_tracking(point, offsets[interval])
            self.add_ceiling(limited, u, x if start == 0 else None)
            self.add_floor(limited, Point(now + start, AFTER, 0.0, x) if start > 0 else None)
            x, before = limited[-1].state, u
        self.squares.extend(x)

    def constant(self, values):
        return np.multiply.outer(values, np.append(np.zeros(self.size), 1.0))

    def forcing(self, time, side, u):
        return self.plant.b @ u + self.constant(self.plant.e * self.plant.load(time, side))

    def element(self, start, u):
        """The points of the cost's quadrature, and those at which limits hold. The start's weight is the width."""
        if self.task.degree:
            points = self.collocated(start, u)
            return points, points
        if self.plant.is_discrete:
            points, end = [start], start.state + self.plant.a @ start.state + self.forcing(start.time, AFTER, u)
        else:
            points, end = self.integrated(start, u)
        return points, [Point(start.time + start.weight, BEFORE, start.weight, end)]

    def integrated(self, start, u):
        x, h, points = start.state, start.weight / self.task.steps, []
        for step in range(self.task.steps):
            slope, reached = np.zeros_like(x), x
            for offset, weight, side in RUNGE_KUTTA:
                point = Point(start.time + (step + offset) * h, side, weight * h, x + offset * h * slope)
                slope = self.plant.a @ point.state + self.forcing(point.time, side, u)
                reached = reached + point.weight * slope
                points.append(point)
            x = reached
        return points, x

    def collocated(self, start, u):
        nodes, degree, count = RADAU_POINTS[self.task.degree], self.task.degree, len(start.state)
        powers = np.arange(1, degree + 1)
        tableau = start.weight * (nodes[:, None] ** powers / powers) @ np.linalg.inv(nodes[:, None] ** (powers - 1))
        times, sides = start.time + start.weight * nodes, np.where(nodes == 1, BEFORE, AFTER)
        forcing = np.vstack([self.forcing(time, side, u) for time, side in zip(times, sides, strict=True)])
        right_side = np.tile(start.state, (degree, 1)) + np.kron(tableau, np.eye(count)) @ forcing
        states = np.linalg.solve(np.eye(degree * count) - np.kron(tableau, self.plant.a), right_side)
        return list(map(Point, times, sides, tableau[-1], np.split(states, degree)))

    def add_move(self, u, rate, width):
        task = self.task
        self.squares.extend(np.sqrt(width * task.control_weight) * u)
        self.squares.extend(np.sqrt(width * task.rate_weight) * rate)
        for sign in (-1, 1):
            self.hard_rows.extend(sign * u - self.constant(task.most_control))
            if task.most_rate:
                self.hard_rows.extend(sign * rate - self.constant(task.most_rate))

    def add_tracking(self, point, offset):
        goal = self.task.goal(point.time, point.side) + offset
        self.squares.append(np.sqrt(point.weight) * (point.state[0] - self.constant(goal)))
        self.squares.extend(np.sqrt(0.1 * point.weight) * point.state)

    def add_ceiling(self, points, u, measured):
        kind, ceiling = self.task.ceiling_kind, self.task.ceiling
        if kind == "bound":
            self.ceiling_rows += [point.state[0] - self.constant(ceiling.values[0]) for point in points]
        if kind == "signal":
            both_sides = [*points, points[-1]._replace(side=AFTER)]
            self.ceiling_rows += [each.state[0] - self.constant(ceiling(each.time, each.side)) for each in both_sides]
        if kind == "mixed":
            states = [point.state for point in points]
            if measured is not None and not self.task.degree:
                states.append(measured)
            self.ceiling_rows += [state[0] + u[0] / 2 - self.constant(ceiling.values[0]) for state in states]

    def add_floor(self, points, start):
        """Where the floor changes as the element begins, the first slack has to cover that too."""
        floor, penalty = self.task.floor, self.task.floor_penalty
        for point in points:
            slack = next(self.unused_slacks)
            self.hard_rows.append(-slack)
            self.linear += (penalty or 1.0) * point.weight * slack
            covered = [point]
            if point is points[0] and start and floor(start.time, BEFORE) != floor(start.time, AFTER):
                covered.append(start)
            for each in covered if penalty else []:
                self.hard_rows.append(self.constant(floor(each.time, each.side)) - each.state[-1] - slack)

    def widened(self, excess_columns):
        """All rows as (matrix, upper bounds), with further unknowns that the ceiling's rows may be exceeded by."""
        rows = np.array(self.hard_rows + self.ceiling_rows)
        further = np.vstack((np.zeros((len(self.hard_rows), excess_columns.shape[1])), -excess_columns))
        return np.hstack((rows[:, :-1], further)), -rows[:, -1]

    def least_excess(self, excess_columns, lowest):
        count = excess_columns.shape[1]
        bounds = [(None, None)] * self.size + [(lowest, None)] * count
        return linprog(np.append(np.zeros(self.size), np.ones(count)), *self.widened(excess_columns), bounds=bounds).fun

    def cheapest(self, violation):
        count = len(self.ceiling_rows) if violation else 0
        matrix, upper = self.widened(np.eye(len(self.ceiling_rows), count))
        is_excess = np.arange(self.size + count) >= self.size
        matrix, upper = np.vstack((matrix, is_excess)), np.append(upper, (1 + LEEWAY) * violation)
        squares = np.array(self.squares)
        hessian = np.pad(2 * squares[:, :-1].T @ squares[:, :-1], (0, count))
        gradient = np.pad(2 * squares[:, :-1].T @ squares[:, -1] + self.linear[:-1], (0, count))
        shapes = {"h": ca.Sparsity.dense(hessian.shape), "a": ca.Sparsity.dense(matrix.shape)}
        solver = ca.conic("dense", "qpoases", shapes, {"printLevel": "none"})
        result = solver(h=hessian, g=gradient, a=matrix, uba=upper, lbx=np.where(is_excess, 0, -np.inf))
        return result["x"].full().ravel()

    def first_move(self):
        count = len(self.ceiling_rows)
        room = -self.least_excess(np.ones((count, 1)), lowest=-1.0)
        violation = self.least_excess(np.eye(count), lowest=0.0) if room < 0 else 0.0
        return Move(self.cheapest(violation)[: self.controls], violation, room)

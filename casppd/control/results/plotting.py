"""Plots of trajectories. matplotlib is an extra."""

import itertools
from typing import Any

import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.spaces import in_every_element
from casppd.control.results.trajectory import Trajectory
from casppd.control.stating.quantity import Quantity

SAMPLES_PER_DEGREE = 4
WIDTH, HEIGHT_PER_PANEL, MARGIN = 7.0, 1.6, 0.6  # inches


def _curve(trajectory: Trajectory, quantity: Quantity) -> Floats:
    """The times, and then a row for each component."""
    places = in_every_element(trajectory.grid.degrees, lambda d: np.linspace(0.0, 1.0, SAMPLES_PER_DEGREE * d + 1))
    return np.vstack((trajectory.times(places), trajectory.evaluate(quantity.symbol, places, True)))


def _joined(curves: list[Floats], tolerance: float) -> Floats:
    """In one piece, but for a gap wherever a phase does not begin at the end of the one before."""
    parts = curves[:1]
    for before, curve in itertools.pairwise(curves):
        is_linked = abs(curve[0, 0] - before[0, -1]) <= tolerance
        parts += [curve] if is_linked else [np.full((len(curve), 1), np.nan), curve]
    return np.hstack(parts)


def plot_trajectories(trajectories: list[Trajectory], names: tuple[str, ...], axes: Any, style: dict[str, Any]) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: install casppd with its 'plot' extra") from error
    functions: dict[str, list[tuple[Trajectory, Quantity]]] = {}
    for trajectory in trajectories:
        for quantity in trajectory.statement.of_kind("state", "control", "algebraic", "signal"):
            functions.setdefault(quantity.name, []).append((trajectory, quantity))
    names = names or tuple(name for name, own in functions.items() if own[0][1].kind != "signal")
    for name in set(names) - set(functions):
        raise ValueError(f"The problem has no function of time named {name!r}, only {', '.join(functions)}")
    if axes is None:
        inches = (WIDTH, MARGIN + HEIGHT_PER_PANEL * len(names))
        axes = plt.subplots(len(names), sharex=True, figsize=inches, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != len(names):
        raise ValueError(f"axes must have one entry for each of the {len(names)} functions, but has {len(axes)}")

    tolerance = max(trajectory.tolerance for trajectory in trajectories)
    for panel, name in zip(axes, names, strict=True):
        curves = [_curve(*each) for each in functions[name]]
        size = max(map(len, curves)) - 1
        for k in range(size):
            label = {"label": f"{style.get('label', name)}[{k}]"} if size > 1 else {}
            own = [curve[[0, 1 + k]] for curve in curves if 1 + k < len(curve)]
            panel.plot(*_joined(own, tolerance), **style | label)
        shown = panel.get_ylim()
        for bound in {bound for _, quantity in functions[name] for bound in (*quantity.lower, *quantity.upper)}:
            if shown[0] <= bound <= shown[1]:
                panel.axhline(bound, color="grey", linestyle=":", linewidth=1)
        for link in {trajectory.start for trajectory in trajectories[1:]}:
            panel.axvline(link, color="lightgrey", linewidth=1, zorder=0)
        panel.set_ylabel(name)
        if size > 1 or ("label" in style and panel is axes[0]):
            panel.legend()
    axes[-1].set_xlabel("t")
    return axes

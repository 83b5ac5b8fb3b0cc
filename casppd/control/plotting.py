"""Plots of a trajectory. matplotlib is an extra."""

from typing import Any

import numpy as np

from casppd.control.spaces import in_every_element, positions_of
from casppd.control.statement import FUNCTION_KINDS
from casppd.control.trajectory import Trajectory

SAMPLES_PER_DEGREE = 4
WIDTH, HEIGHT_PER_PANEL, MARGIN = 7.0, 1.6, 0.6  # inches


def plot_trajectory(trajectory: Trajectory, names: tuple[str, ...], axes: Any, style: dict[str, Any]) -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plotting needs matplotlib: install casppd with its 'plot' extra") from error
    functions = {quantity.name: quantity for quantity in trajectory.statement.of_kind(*FUNCTION_KINDS)}
    names = names or tuple(functions)
    for name in set(names) - set(functions):
        raise ValueError(f"The problem has no function of time named {name!r}, only {', '.join(functions)}")
    if axes is None:
        size = (WIDTH, MARGIN + HEIGHT_PER_PANEL * len(names))
        axes = plt.subplots(len(names), sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) != len(names):
        raise ValueError(f"axes must have one entry for each of the {len(names)} functions, but has {len(axes)}")

    scheme = trajectory.scheme
    places = in_every_element(scheme.mesh, np.linspace(0.0, 1.0, SAMPLES_PER_DEGREE * scheme.degree + 1))
    times = positions_of(scheme.mesh, places) * trajectory.horizon
    for panel, name in zip(axes, names, strict=True):
        quantity = functions[name]
        for k, values in enumerate(trajectory.evaluate(quantity.symbol, places)):
            label = {"label": f"{style.get('label', name)}[{k}]"} if quantity.size > 1 else {}
            panel.plot(times, values, **style | label)
        shown = panel.get_ylim()
        for bound in {*quantity.lower, *quantity.upper}:
            if shown[0] <= bound <= shown[1]:
                panel.axhline(bound, color="grey", linestyle=":", linewidth=1)
        panel.set_ylabel(name)
        if quantity.size > 1 or ("label" in style and panel is axes[0]):
            panel.legend()
    axes[-1].set_xlabel("t")
    return axes

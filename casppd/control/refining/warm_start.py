"""Carrying a Radau solution and its multipliers to another mesh."""

import numpy as np

from casppd.arrays import Floats
from casppd.control.meshes.spaces import Grid, locate, positions_of
from casppd.control.transcribing.transcription import Transcription


def _remapped(masses: Floats, old: Grid, new: Grid) -> Floats:
    """Multipliers of constraints are masses, which may sit at one time. This keeps their sums and signs."""
    old_edges, new_edges = (np.concatenate(([0.0], np.cumsum(grid.weights))) for grid in (old, new))
    sums = [np.interp(new_edges, old_edges, np.concatenate(([0.0], np.cumsum(row)))) for row in masses]
    return np.diff(np.reshape(sums, (len(masses), len(new_edges))))


def carried_over(old: Transcription, result: dict[str, Floats], new: Transcription) -> dict[str, Floats]:
    """x0, lam_x0 and lam_g0."""
    x, lam_x, lam_g = result["x"], result["lam_x"], result["lam_g"]
    (x0, lam_x0), lam_g0 = np.zeros((2, new.nlp["x"].numel())), np.zeros(new.nlp["g"].numel())
    x0[new._variables.index], lam_x0[new._variables.index] = x[old._variables.index], lam_x[old._variables.index]
    conditions = len(old._conditions.lower)
    lam_g0[:conditions] = lam_g[:conditions]
    for source, target in zip(old._segments, new._segments, strict=True):
        before, after = source.grid, target.grid
        places = locate(before.mesh, positions_of(after.mesh, after.places))
        first, states = target.states.index[:, 0], target.states.index[:, 1:]
        x0[first], lam_x0[first] = x[source.states.index[:, 0]], lam_x[source.states.index[:, 0]]
        x0[states] = before.states.evaluate(x[source.states.index], places)
        x0[target.inputs.index] = before.inputs.evaluate(x[source.inputs.index], places)
        lam_x0[states] = _remapped(lam_x[source.states.index[:, 1:]], before, after)
        lam_x0[target.inputs.index] = _remapped(lam_x[source.inputs.index], before, after)

        dynamics = len(source.row_index) - len(source.statement.path_rows().lower)
        costates = lam_g[source.row_index[:dynamics]] / before.local_weights
        lam_g0[target.row_index[:dynamics]] = before.inputs.evaluate(costates, places) * after.local_weights
        lam_g0[target.row_index[dynamics:]] = _remapped(lam_g[source.row_index[dynamics:]], before, after)
    return {"x0": x0, "lam_x0": lam_x0, "lam_g0": lam_g0}

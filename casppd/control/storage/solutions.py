"""A solution as plain data: the coefficients of its polynomials."""

from typing import Any

from casppd.control.meshes import spaces
from casppd.control.meshes.spaces import Grid, Space
from casppd.control.results.solution import Refinement, Solution
from casppd.control.results.trajectory import Costates, Trajectory
from casppd.control.stating.model import Model
from casppd.control.storage.models import pack_tables, unpack_tables

_NODES = {
    "lobatto": spaces.lobatto_nodes,
    "radau": spaces.radau_points,
    "start and radau": spaces.start_and_radau_points,
}
_RULES: dict[str, Any] = {"gauss": spaces.gauss, "radau": spaces.radau, "twice gauss": spaces.twice_gauss}


def _name_in(table: dict[str, Any], value: Any) -> str:
    return next(name for name, each in table.items() if each is value)


def _pack_space(space: Space) -> Any:
    return space.mesh, space.degrees, _name_in(_NODES, space.nodes)


def _unpack_space(stored: Any) -> Space:
    return Space(stored[0], stored[1], _NODES[stored[2]])


def pack_solution(solution: Solution) -> dict[str, Any]:
    trajectories = [
        {
            "grid": (_pack_space(each.grid.states), _pack_space(each.grid.inputs), _name_in(_RULES, each.grid.rule)),
            "numbers": (each.states, each.inputs, each.constants, each.integrals),
            "given": (pack_tables(each.tables), each.shift, each.varying),
        }
        for each in solution._whole
    ]
    costates = solution._find_costates and [(_pack_space(each.space), *each[1:]) for each in solution._find_costates()]
    own = {"trajectories": trajectories, "costates": costates, "stats": solution._stats, "only": solution._only}
    return own | {"refinements": list(map(tuple, solution.refinements))}


def unpack_solution(model: Model, own: dict[str, Any]) -> Solution:
    trajectories = []
    for phase, each in zip(model.phases, own["trajectories"], strict=True):
        states, inputs, rule = each["grid"]
        tables, shift, varying = each["given"]
        x, u, constants, integrals = each["numbers"]
        grid = Grid(_unpack_space(states), _unpack_space(inputs), _RULES[rule])
        trajectories.append(Trajectory(phase, grid, x, u, constants, integrals, unpack_tables(tables), shift, varying))
    costates = [Costates(_unpack_space(space), *rest) for space, *rest in own["costates"] or ()]
    solution = Solution(model, trajectories, own["stats"], costates.copy if costates else None, own["only"])
    solution.refinements = [Refinement(*each) for each in own["refinements"]]
    return solution

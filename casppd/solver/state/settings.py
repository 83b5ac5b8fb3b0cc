"""The solver's own options, each beside its default."""

import math
from dataclasses import dataclass
from typing import Any

PAPER_WEIGHT = 1e-7  # the paper's rho, omega and tau (Section 2)
FEW = 10.0  # variables or rows, beyond which each has only its share of the objective


@dataclass(frozen=True)
class Settings:
    method: str = "staged"
    tol: float = 1e-8
    acceptable_tol: float = 1e-6  # what counts as success once no more progress is possible
    acceptable_iter: int | None = None  # acceptable iterates in a row that end a solve; None waits for a stall
    # Absolute limits in the user's units, as in Ipopt. None is no limit unless the tolerance above is loosened.
    constr_viol_tol: float | None = None
    acceptable_constr_viol_tol: float | None = None
    dual_inf_tol: float = math.inf
    acceptable_dual_inf_tol: float = math.inf
    compl_inf_tol: float | None = None
    acceptable_compl_inf_tol: float | None = None
    max_iter: int = 3000
    max_wall_time: float = math.inf  # seconds
    max_memory: float = 8192.0  # MiB for the factorisation
    print_level: int = 5
    rho: float = 0.0  # weight of the regulariser x'Sx / 2
    omega: float = 0.0  # constraints are penalised by |c|^2 / (2 omega); zero makes them exact
    tau: float = 0.0  # weight of the barrier; zero drives it below tol
    warm_tau: float = math.inf  # the largest barrier weight with which a warm start begins
    S: Any = None  # a SciPy sparse matrix; None is the identity
    convexify: str = "projection"
    hessian_approximation: str = "exact"
    evaluation: str = "auto"
    threads: int = 1

"""Reading and checking options, which every front end brings into the form that nlpsol takes."""

import dataclasses
import difflib
import math
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casppd.call.options.ipopt import SAME_MEANING, USER_SCALING, is_ignored, is_ipopt_option
from casppd.call.options.phrases import DEFAULT_FILE, FILE_NAMES, read_option_file
from casppd.problem.arguments import BadArgument
from casppd.problem.conventions import INFINITE_BOUND
from casppd.solver.state.settings import FEW, PAPER_WEIGHT, Settings

SOLVER_NAME = "ppd"
SETTINGS = tuple(field.name for field in dataclasses.fields(Settings))
CHOICES = {
    "method": ("staged", "paper"),
    "convexify": ("shift", "projection"),
    "evaluation": ("auto", "patterns", "casadi"),
    "hessian_approximation": ("exact", "limited-memory"),
}
LEAST_INTEGER = {"acceptable_iter": 0, "max_iter": 0, "print_level": 0, "threads": 1, "file_print_level": 0}
WEIGHTS = ("rho", "omega", "tau")
MISSPELT = 0.92  # similarity to one of our names
SYMMETRY_TOLERANCE = 1e-10

JIT = ("jit", "compiler", "jit_options", "jit_cleanup", "jit_name", "jit_temp_suffix", "jit_serialize")
DERIVATIVES = ("grad_f", "jac_g", "hess_lag")
HONOURED = (
    *JIT, *DERIVATIVES, "expand", "error_on_fail", "print_time", "calc_lam_p", "discrete", "cache",
    "common_options", "specific_options", "show_eval_warnings",
    "iteration_callback", "iteration_callback_step", "iteration_callback_ignore_errors",
)  # fmt: skip
# What these ask for happens anyway, or changes no result.
GRANTED = (
    "record_time", "detect_simple_bounds", "bound_consistency", "equality", "calc_f", "calc_g", "calc_lam_x",
    "calc_multipliers", "no_nlp_grad", "verbose", "verbose_init", "warn_initial_bounds",
    "inputs_check", "eval_errors_fatal", "regularity_check",
)  # fmt: skip
IGNORED = (
    "ad_weight", "ad_weight_sp", "clip_inactive_lam", "convexify_margin",
    "convexify_strategy", "dump", "dump_dir", "dump_format", "dump_in", "dump_out", "enable_fd", "enable_forward",
    "enable_jacobian", "enable_reverse", "fd_method", "fd_options", "gather_stats", "ignore_check_vec",
    "inactive_lam_strategy", "inactive_lam_value", "max_iter_eig", "max_num_dir", "min_lam", "monitor",
    "never_inline", "nonlinear_variables", "oracle_options", "pass_nonlinear_variables", "post_expand",
    "postpone_expand", "print_in", "print_out", "sens_linsol", "sens_linsol_options",
    "always_inline", "codegen_options", "custom_jacobian", "der_options", "derivative_of", "external_transform",
    "forward_options", "is_diff_in", "is_diff_out", "jac_penalty", "jacobian_options", "max_io", "post_expand_options",
    "print_canonical", "reverse_options", "sens_force_equality", "user_data", "input_scheme", "output_scheme",
    *(f"detect_simple_bounds_{part}" for part in ("is_simple", "parts", "target_x")),
    *(f"{kind}_{value}_md" for kind in ("var", "con") for value in ("string", "integer", "numeric")),
)  # fmt: skip
GENERAL = frozenset((*HONOURED, *GRANTED, *IGNORED))


class LogFile(NamedTuple):
    path: str
    level: int
    appends: bool


@dataclasses.dataclass(frozen=True)
class Options:
    settings: Settings
    general: dict[str, Any]  # nlpsol's own, as given
    use_multipliers: bool
    maximises: bool
    uses_scaling: bool  # the factors that a front end has from the user
    infinite_bounds: tuple[float, float]  # from where on bounds are none
    log_file: LogFile | None
    notice: str  # of the options that are ignored, which the front end passes on

    @property
    def print_time(self) -> bool:
        return bool(self.general.get("print_time", self.settings.print_level > 0))


def split_group(options: dict[str, Any], group: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """Separate one solver's options, nested or dotted, from all others."""
    nested = options.get(group, {})
    if not isinstance(nested, dict):
        raise BadArgument(f"option {group!r} must be a dict of that solver's options, not {nested!r}")
    prefix = group + "."
    own = nested | {name.removeprefix(prefix): value for name, value in options.items() if name.startswith(prefix)}
    return own, {name: value for name, value in options.items() if name != group and not name.startswith(prefix)}


def with_group(options: dict[str, Any] | None, group: str, added: dict[str, Any] | None) -> dict[str, Any]:
    """As `opti.solver` joins its two dicts."""
    own, others = split_group(options or {}, group)
    return others | {group: own | (added or {})}


def copy_options(options: dict[str, Any]) -> dict[str, Any]:
    return {name: dict(value) if isinstance(value, dict) else value for name, value in options.items()}


def same_options(first: Any, second: Any) -> bool:
    """Matrices and Functions are the same only if they are one object."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(same_options(first[name], second[name]) for name in first)
    return first is second or isinstance(first, str | int | float | list) and first == second


def _unknown(name: str, known: Iterable[str]) -> BadArgument:
    candidates = {candidate.rpartition(".")[2].lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.rpartition(".")[2].lower(), candidates, 1, cutoff=0.0)[0]
    return BadArgument(f"Unknown option {name!r}. Did you mean {candidates[nearest]!r}?")


def _as_number(value: Any) -> float:
    """NaN if it is none."""
    is_number = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    return float(value) if is_number else math.nan


def _checked(name: str, value: Any, group: str = SOLVER_NAME) -> Any:
    number = _as_number(value)
    if name in CHOICES:
        wanted = " or ".join(map(repr, CHOICES[name]))
        if value in CHOICES[name]:
            return value
    elif name in LEAST_INTEGER:
        wanted = f"an integer of at least {LEAST_INTEGER[name]}"
        if name == "max_iter" and number == math.inf:
            return sys.maxsize
        if number >= LEAST_INTEGER[name] and number.is_integer():
            return int(value)
    elif name in WEIGHTS:
        wanted = "a finite number of at least 0"
        if 0 <= number < math.inf:
            return number
    else:
        wanted = "a positive number"
        if number > 0:
            return number
    raise BadArgument(f"option {group}.{name} must be {wanted}, not {value!r}")


def _checked_matrix(given: Any, n: int) -> Any:
    import scipy.sparse  # slow to import, and seldom needed

    wanted = f"option ppd.S must be a symmetric positive semidefinite {n}-by-{n} matrix"
    try:
        matrix = scipy.sparse.csr_matrix(given.sparse() if isinstance(given, ca.DM) else given, dtype=float, copy=True)
    except (TypeError, ValueError) as error:
        raise BadArgument(f"{wanted}, not {type(given).__name__}") from error
    if matrix.shape != (n, n):
        raise BadArgument(f"{wanted}, but has shape {matrix.shape}")
    if not np.isfinite(matrix.data).all() or (matrix.diagonal() < 0).any():
        raise BadArgument(f"{wanted}, but has an entry that is not finite or a negative diagonal")
    if abs(matrix - matrix.T).max() > SYMMETRY_TOLERANCE * abs(matrix).max():
        raise BadArgument(f"{wanted}, but is not symmetric")
    return matrix


def _settings(given: dict[str, Any], n: int) -> Settings:
    values = {name: value if name == "S" else _checked(name, value) for name, value in given.items()}
    if values.get("method") == "paper":
        for name in ("omega", "tau"):
            if values.get(name) == 0.0:
                raise BadArgument(f"option ppd.{name} must be positive under method 'paper'")
        # They bias f by a sum over all variables and rows, which must not grow with their number.
        values = dict.fromkeys(("rho", "omega"), PAPER_WEIGHT * FEW / max(n, FEW)) | values
    return Settings(**values)


def _number(ipopts: dict[str, Any], name: str, default: float) -> float:
    try:
        return float(ipopts.get(name, default))
    except (TypeError, ValueError):
        raise BadArgument(f"option ipopt.{name} must be a number, not {ipopts[name]!r}") from None


def _translated(ipopts: dict[str, Any]) -> dict[str, Any]:
    """Those of Ipopt's options that are settings here."""
    ours = {name: _checked(name, value, "ipopt") for name, value in ipopts.items() if name in SAME_MEANING}
    if ipopts.get("mu_target"):
        ours["tau"] = ipopts["mu_target"]
    if "max_cpu_time" in ipopts:
        seconds = _checked("max_cpu_time", ipopts["max_cpu_time"], "ipopt")
        ours["max_wall_time"] = min(seconds, ours.get("max_wall_time", math.inf))
    if ipopts.get("suppress_all_output") == "yes":
        ours["print_level"] = 0
    return ours


def _log_file(ipopts: dict[str, Any]) -> LogFile | None:
    level = _checked("file_print_level", ipopts.get("file_print_level", Settings.print_level), "ipopt")
    if not ipopts.get("output_file"):
        return None
    return LogFile(str(ipopts["output_file"]), level, ipopts.get("file_append") == "yes")


def _as_ipopt_reads(options: dict[str, Any]) -> dict[str, Any]:
    """None is unset, and the case of a value is ignored."""
    return {
        name: value.lower() if isinstance(value, str) and name not in FILE_NAMES else value
        for name, value in options.items()
        if value is not None
    }


def _groups(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Our own options, Ipopt's, and nlpsol's."""
    own, rest = split_group(given, SOLVER_NAME)
    ipopts, general = split_group(rest, "ipopt")
    own, ipopts = _as_ipopt_reads(own), _as_ipopt_reads(ipopts)
    for name in [name for name in own if name not in SETTINGS]:
        if not is_ipopt_option(name) or difflib.get_close_matches(name, SETTINGS, cutoff=MISSPELT):
            raise _unknown(f"ppd.{name}", (f"ppd.{setting}" for setting in SETTINGS))
        ipopts[name] = own.pop(name)
        if name == "max_cpu_time" and "max_wall_time" in own:  # given side by side, both limits hold
            ipopts["max_wall_time"] = own.pop("max_wall_time")
    for name in general:
        if name not in GENERAL:
            raise _unknown(name, (*HONOURED, *GRANTED, *(f"ppd.{setting}" for setting in SETTINGS)))
    return own, ipopts, {name: value for name, value in general.items() if value is not None}


def options_in_file(named: Any) -> dict[str, Any]:
    """`named` is the option_file_name. Without one the file is ipopt.opt if that exists, and an empty one is none."""
    if named == "":
        return {}
    try:
        return read_option_file(Path(named or DEFAULT_FILE))
    except OSError as error:
        if named:
            warnings.warn(f"casppd cannot read its option_file_name: {error}", stacklevel=5)
        return {}


def with_option_file(given: dict[str, Any]) -> dict[str, Any]:
    """As in Ipopt, the file overrides Ipopt's other options. The result needs the file no more."""
    own, rest = split_group(given, SOLVER_NAME)
    ipopts, general = split_group(rest, "ipopt")
    in_file = options_in_file(own.get("option_file_name", ipopts.get("option_file_name")))
    ours = {name: in_file.pop(name) for name in SETTINGS if name in in_file and name not in SAME_MEANING}
    if not ours and not in_file:
        return given
    return general | {SOLVER_NAME: ours | own, "ipopt": ipopts | in_file}


def read_options(given: dict[str, Any], n: int | None = None) -> Options:
    """Check the options for a problem of n variables; without n, those that do not depend on it. No file is read."""
    own, ipopts, general = _groups(given)
    if any(discrete := list(general.get("discrete", ()))):
        index = next(k for k, flag in enumerate(discrete) if flag)
        raise BadArgument(f"option discrete makes x[{index}] an integer, but all variables must be continuous")
    settings = _settings(_translated(ipopts) | own, n or 0)
    if n is not None and settings.S is not None:
        settings = dataclasses.replace(settings, S=_checked_matrix(settings.S, n))
    ignored = [f"ipopt.{name}" for name in sorted(ipopts) if is_ignored(name, ipopts[name])]
    ignored += [name for name in general if name in IGNORED]
    lowest = _number(ipopts, "nlp_lower_bound_inf", -INFINITE_BOUND)
    highest = _number(ipopts, "nlp_upper_bound_inf", INFINITE_BOUND)
    return Options(
        settings,
        general,
        use_multipliers=ipopts.get("warm_start_init_point") != "no",
        maximises=_number(ipopts, "obj_scaling_factor", 1.0) < 0.0,
        uses_scaling=ipopts.get("nlp_scaling_method") == USER_SCALING,
        infinite_bounds=(lowest, highest),
        log_file=_log_file(ipopts),
        notice=f"casppd ignores options that have no meaning for it: {', '.join(ignored)}" if ignored else "",
    )


def read_flat_options(given: dict[str, Any], n: int) -> Options:
    """Of a front end that has one list of options, ours and Ipopt's together, which the option file overrides."""
    return read_options({SOLVER_NAME: given | options_in_file(given.get("option_file_name"))}, n)

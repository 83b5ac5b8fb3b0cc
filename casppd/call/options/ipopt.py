"""Ipopt's options, translated where they have a meaning here."""

from typing import Any

SAME_MEANING = (
    "tol", "acceptable_tol", "acceptable_iter", "max_iter", "max_wall_time", "print_level", "hessian_approximation",
    *(f"{level}{part}_tol" for level in ("", "acceptable_") for part in ("constr_viol", "dual_inf", "compl_inf")),
)  # fmt: skip
# These are read by the call layer, or become one of ours.
ALSO_UNDERSTOOD = (
    "mu_target", "max_cpu_time", "suppress_all_output", "obj_scaling_factor", "nlp_lower_bound_inf",
    "nlp_upper_bound_inf", "option_file_name", "output_file", "file_print_level", "file_append",
)  # fmt: skip
USER_SCALING = "user-scaling"
# What these ask for happens anyway: there is no banner, and a warm start needs no tuning.
GRANTED = ("sb", "warm_start_", "honor_original_bounds")

# How Ipopt's other names begin; it tells them from misspellings when they are given as "ppd" options.
FAMILIES = (
    "accept", "adaptive_mu", "alpha_", "barrier_tol", "bound_", "check_derivatives", "constr_mult", "corrector_",
    "dependency_", "derivative_test", "diverging_", "expect_infeasible", "fast_step", "file_", "fixed_",
    "gamma_", "hessian_constant", "hsllib", "inf_pr_output", "jac_", "jacobian_", "kappa_", "least_square_",
    "limited_memory_", "line_search_", "linear_", "ma27_", "ma57_", "ma77_", "ma86_", "ma97_", "max_cpu_time",
    "max_hessian_", "max_resto_", "max_soc", "mehrotra_", "min_", "mu_", "mumps_", "neg_curv_", "nlp_",
    "obj_", "option_file", "output_file", "pardiso", "perturb_", "print_frequency_", "print_info_",
    "print_options_", "print_timing_", "print_user_", "recalc_y", "required_infeasibility", "resto", "slack_",
    "soft_resto_", "start_with_resto", "suppress_all_output", "timing_", "tiny_step_", "watchdog_",
    "filter_", "findiff_", "first_hessian_", "grad_f_constant", "gradient_approx", "hessian_approximation_space",
    "max_filter_", "max_refinement_", "max_soft_", "nu_in", "num_linear_", "point_perturbation_", "print_advanced_",
    "quality_function_", "replace_bounds", "residual_", "sigma_m", "skip_", "soc_method", "spral_", "theta_m", "wsmp_",
    "evaluate_orig_obj", "inexact_", "magic_steps", "sens_", "compute_red_hessian", "run_sens", "n_sens_steps",
    "chi_", "epsilon_c", "eta_", "fast_des_", "mult_diverg_", "never_use_", "pen_", "penalty_", "piecewisepenalty_",
    "vartheta", "constraint_violation_norm", "delta_y_",
)  # fmt: skip
PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
WARM_PUSH = 1e-9
SHORT_NAMES = ("sb", "delta", "eta_phi", "s_max", "s_phi", "s_theta", "tau_min")


def is_ipopt_option(name: str) -> bool:
    return name in SHORT_NAMES or name.startswith((*FAMILIES, *GRANTED[1:]))


def is_ignored(name: str, value: Any) -> bool:
    if name == "nlp_scaling_method":
        return bool(value != USER_SCALING)
    return name not in SAME_MEANING and name not in ALSO_UNDERSTOOD and not name.startswith(GRANTED)


def warm_start_options(barrier: float) -> dict[str, Any]:
    """For Ipopt itself, which otherwise discards the multipliers and pushes a guess off its bounds."""
    pushes = {f"warm_start_{name}": WARM_PUSH for name in PUSHES}
    return {"warm_start_init_point": "yes", "mu_init": barrier} | pushes

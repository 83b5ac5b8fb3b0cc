/* From the user's arguments to the user's results. `solve_problem` is the way in. */

static const double NO_INTERIOR = 1e-13; /* bounds this close, relatively, are equal */

static int kind_of_bounds(double lower, double upper) {
    const int kind = (lower > -INFINITY ? HAS_LOWER : 0) + (upper < INFINITY ? HAS_UPPER : 0);
    return kind == HAS_LOWER + HAS_UPPER && upper - lower <= NO_INTERIOR * fabs(upper) ? IS_FIXED : kind;
}

/* The bound that a simple row puts on its variable. */
static double implied_bound(const struct solver *s, int k, int is_upper) {
    const struct problem *p = s->problem;
    const double *side = is_upper == (p->simple_slope[k] > 0.0) ? s->upper : s->lower;
    return (side[p->nx + p->simple_row[k]] - s->offset[k]) / p->simple_slope[k];
}

static enum solve_status tighten_bounds(struct solver *s) {
    const struct problem *p = s->problem;
    call_casadi(p->offsets, s->memory, s->call->p, s->offset, p->simple_rows);
    if (!is_finite_vector(s->offset, p->simple_rows)) return BAD_MODEL_VALUE;
    for (int k = 0; k < p->simple_rows; k++) {
        const int j = p->simple_variable[k];
        s->lower[j] = larger_of(s->lower[j], implied_bound(s, k, 0));
        s->upper[j] = smaller_of(s->upper[j], implied_bound(s, k, 1));
    }
    for (int k = 0; k < p->simple_rows; k++) {
        const int j = p->simple_variable[k];
        /* Rows may contradict each other by their tolerance, as they do when a measured state is on its limit. */
        const double overlap = s->lower[j] - s->upper[j];
        const double size = s->lower[j] != 0.0 && s->upper[j] != 0.0 ? fabs(s->lower[j]) : 1.0;
        if (overlap > s->call->tolerance * smaller_of(size, 1.0 / fabs(p->simple_slope[k]))) return HAS_STALLED;
    }
    for (int j = 0; j < p->nx; j++) {
        if (s->lower[j] > s->upper[j]) s->lower[j] = s->upper[j] = (s->lower[j] + s->upper[j]) / 2;
        if (kind_of_bounds(s->lower[j], s->upper[j]) != p->variable_kind[j]) return BAD_BOUND_PATTERN;
    }
    return IS_SOLVED;
}

/* Checks the arguments, and loads the bounds. IS_SOLVED says that nothing is wrong. */
static enum solve_status load_arguments(struct solver *s) {
    const struct problem *p = s->problem;
    const struct call *call = s->call;
    int is_valid = call->tolerance > 0.0 && call->tolerance < INFINITY && call->max_iterations >= 0;
    int has_pattern = 1;
    is_valid &= is_finite_vector(call->x0, p->nx);
    is_valid &= !call->lam_x0 || is_finite_vector(call->lam_x0, p->nx);
    is_valid &= !call->lam_g0 || is_finite_vector(call->lam_g0, p->ng);
    for (int k = 0; k < p->np; k++) is_valid &= !isnan(call->p[k]);
    for (int j = 0; j < p->nx + p->ng; j++) {
        const double lower = j < p->nx ? call->lbx[j] : call->lbg[j - p->nx];
        const double upper = j < p->nx ? call->ubx[j] : call->ubg[j - p->nx];
        is_valid &= lower <= upper && lower < INFINITY && upper > -INFINITY;
        s->lower[j] = lower <= p->lowest && lower != upper ? -INFINITY : lower;
        s->upper[j] = upper >= p->highest && lower != upper ? INFINITY : upper;
        has_pattern &= kind_of_bounds(s->lower[j], s->upper[j]) == p->stated_kind[j];
    }
    copy_vector(call->p, p->np, s->columns + p->nx);
    s->columns[p->columns - 1] = 1.0;
    if (!is_valid) return BAD_ARGUMENT;
    if (!has_pattern) return BAD_BOUND_PATTERN;
    return p->simple_rows ? tighten_bounds(s) : IS_SOLVED;
}

static void load_standard_form(struct solver *s) {
    const struct problem *p = s->problem;
    copy_vector(s->lower, p->nx, s->columns); /* which the fixed variables keep */
    for (int j = 0; j < s->n; j++) s->start[j] = j < p->free ? s->call->x0[p->origin[j]] / p->scale[j] : 0.0;
    for (int i = 0; i < s->m; i++) {
        const int origin = p->origin[s->n + i];
        s->target[i] = p->stated_kind[origin] == IS_FIXED ? s->lower[origin] * p->scale[s->n + i] : 0.0;
    }
    for (int k = 0; k < s->bounds; k++) {
        const int j = p->bound_variable[k];
        s->limit[k] = (p->bound_sign[k] > 0 ? s->lower : s->upper)[p->origin[j]] / p->scale[j];
    }
}

/* Leaves the multipliers of x, p and g in the weights of their columns. The model is differentiated at the iterate. */
static void load_users_multipliers(struct solver *s) {
    const struct problem *p = s->problem;
    double *lam_x = s->weights, *lam_p = s->weights + p->nx, *lam_g = lam_p + p->np + 1;
    load_weights(s, 1.0 / p->objective_scale);
    for (int k = 0; k < s->bounds && (int)p->bound_variable[k] < p->free; k++) {
        const int j = p->bound_variable[k];
        lam_x[p->origin[j]] -= p->bound_sign[k] * s->point.mu[k] / (p->scale[j] * p->objective_scale);
    }
    for (int e = 0; e < p->fixed_entries; e++) {
        const double weight = s->weights[p->fixed_output[e]];
        if (weight != 0.0) lam_x[p->fixed_variable[e]] -= weight * s->gradient[s->n + e];
    }
    for (int k = 0; k < p->simple_rows; k++) {
        const int j = p->simple_variable[k], is_upper = lam_x[j] * p->objective_scale > 0.0;
        if (is_upper ? implied_bound(s, k, 1) <= s->upper[j] : implied_bound(s, k, 0) >= s->lower[j]) {
            lam_g[p->simple_row[k]] = lam_x[j] / p->simple_slope[k];
            lam_x[j] = 0.0;
        }
    }
    if (s->call->lam_p && p->has_lam_p) pull_back_to_parameters(s);
    for (int k = 0; k < p->np; k++) lam_p[k] = -lam_p[k];
}

/* For a solve that has no iterate. */
static void fall_back_on_guess(struct solver *s) {
    const struct problem *p = s->problem;
    for (int j = 0; j < p->nx; j++) {
        double x = is_finite_vector(s->call->x0 + j, 1) ? s->call->x0[j] : p->guess[j];
        if (x < s->lower[j] && s->lower[j] < INFINITY) x = s->lower[j];
        if (x > s->upper[j] && s->upper[j] > -INFINITY) x = s->upper[j];
        s->columns[j] = x;
    }
    run_model(s, 0);
    fill_vector(s->weights, p->columns, 0.0);
}

static void write_results(const struct solver *s) {
    const struct problem *p = s->problem;
    const struct call *call = s->call;
    const int objective = p->nx + p->np;
    if (call->x) copy_vector(s->columns, p->nx, call->x);
    if (call->f) *call->f = s->columns[objective];
    if (call->g) copy_vector(s->columns + objective + 1, p->ng, call->g);
    if (call->lam_x) copy_vector(s->weights, p->nx, call->lam_x);
    if (call->lam_g) copy_vector(s->weights + objective + 1, p->ng, call->lam_g);
    if (call->lam_p) copy_vector(s->weights + p->nx, p->np, call->lam_p);
}

/* Nothing in the memory is kept from one call to the next. */
static enum solve_status solve_problem(const struct problem *problem, struct call *call, struct memory memory) {
    struct solver s = {.problem = problem, .call = call, .memory = memory};
    s.n = problem->n;
    s.m = problem->m;
    s.bounds = problem->bounds;
    call->iterations = 0;
    call->violation = INFINITY;
    divide_memory(&s);
    enum solve_status status = load_arguments(&s);
    if (status == IS_SOLVED) {
        load_standard_form(&s);
        if (!begin_steps(&s)) status = BAD_MODEL_VALUE;
    }
    if (status == IS_SOLVED) {
        status = take_steps(&s);
        if (status != IS_SOLVED && !(status == AT_ITERATION_LIMIT && call->wants_last_iterate)) return_to_best(&s);
        call->violation = s.errors.violation;
        load_users_multipliers(&s);
    } else {
        fall_back_on_guess(&s);
    }
    write_results(&s);
    return status;
}

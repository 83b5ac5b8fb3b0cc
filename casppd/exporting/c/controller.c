/* Model predictive control: solve from each measurement, starting at the last plan shifted by one interval.
 *
 * The program's x begins with the states at each of its points, in their nominal sizes. Its p is the parameters at each
 * of its mesh points, the last controls, and the readings of its clock. */

static const double STATE_JUMP = $jump; /* of its size; a smaller surprise is noise */
static const double PLAN_ASTRAY = $astray; /* times the state: such an unfinished plan began at a wild reading */
static const double RELAXATION_LEEWAY = $leeway; /* of the least violation, which leaves the second solve an interior */
static const double CLOCK_ROUNDING = $clock_rounding, CLOCK_RESOLUTION = $resolution, CLOCK_JITTER = $jitter;
static const double NEARLY_WITHIN = 100.0; /* times the tolerance */
enum { MOST_CHEAPENING_STEPS = 100 };
enum { MOST_INTERVALS = 1000000 }; /* at which counts stop */

/* What one step needs besides the solver's memory, which it follows in the workspace. */
struct step_arrays {
    double *state, *x, *lam_g, *p, *lbx, *ubx, *ubg, *cheapest;
};

static struct step_arrays step_arrays_of(${name}_controller *controller) {
    double *next = controller->workspace.real + SOLVER_REALS;
    struct step_arrays arrays;
    arrays.state = take_reals(&next, ${NAME}_STATES);
    arrays.x = take_reals(&next, RELAXED_NX);
    arrays.lam_g = take_reals(&next, stated_problem.ng);
    arrays.p = take_reals(&next, stated_problem.np + 1);
    arrays.lbx = take_reals(&next, RELAXED_NX);
    arrays.ubx = take_reals(&next, RELAXED_NX);
    arrays.ubg = take_reals(&next, RELAXED_NG);
    arrays.cheapest = take_reals(&next, RELAXED_NX);
    return arrays;
}

/* ==== Signals ==== */

/* The number of the signal's times that have passed, by bisection. */
static int piece_at_time(const struct signal *signal, double now, double offset) {
    int low = 0, high = signal->times;
    while (low < high) {
        const int middle = (low + high) / 2;
        if (signal->time[middle] - now <= offset) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return low;
}

/* If the nearer end of the piece is within the margin, the margin's sign chooses among the two that meet there. */
static int piece_by_side(const struct signal *signal, int piece, double now, double offset, double margin) {
    const double since_start = piece > 0 ? (now - signal->time[piece - 1]) + offset : INFINITY;
    const double until_end = piece < signal->times ? (signal->time[piece] - now) - offset : INFINITY;
    if (since_start <= until_end) return since_start < -margin ? piece - 1 : piece;
    return until_end <= margin ? piece + 1 : piece;
}

/* An entry's polynomial in this piece, or its slope. */
static double read_piece(const struct signal *signal, int piece, int entry, double now, double offset, int is_slope) {
    const double *c = signal->coefficient + (piece * signal->size + entry) * signal->powers;
    const double t = (now - signal->time[piece > 0 ? piece - 1 : 0]) + offset;
    double sum = 0.0;
    for (int power = signal->powers - 1; power >= is_slope; power--) sum = sum * t + (is_slope ? power : 1) * c[power];
    return sum;
}

/* Writes the values or the slopes of all signals, and returns where they end. */
static double *read_signals(double now, double offset, double margin, int are_slopes, double *out) {
    for (const struct signal *signal = SIGNAL_TABLES; signal < SIGNAL_TABLES + SIGNAL_COUNT; signal++) {
        const int piece = piece_at_time(signal, now, offset);
        const int is_held = signal->powers == 1;
        const int chosen = is_held || are_slopes ? piece_by_side(signal, piece, now, offset, margin) : piece;
        for (int k = 0; k < signal->size; k++) *out++ = read_piece(signal, chosen, k, now, offset, are_slopes);
    }
    return out;
}

static void load_parameters(const ${name}_controller *controller, double now, double *p) {
    const double rounding = CLOCK_ROUNDING * fabs(now) + CLOCK_RESOLUTION * HORIZON_LENGTH;
    const double margin = larger_of(rounding, CLOCK_JITTER * ${NAME}_SAMPLING_TIME);
    for (int k = 0; k <= PROGRAM_INTERVALS; k++) {
        copy_vector(controller->parameters[parameter_point[k]], ${NAME}_PARAMETERS, take_reals(&p, ${NAME}_PARAMETERS));
    }
    copy_vector(controller->memory.controls, ${NAME}_CONTROLS, take_reals(&p, ${NAME}_CONTROLS));
    for (int k = 0; k < CLOCK_MOMENTS; k++) {
        if (CLOCK_TELLS_TIME) *p++ = now + moment_offset[k];
        p = read_signals(now, moment_offset[k], margin * moment_side[k], 0, p);
        if (CLOCK_HAS_SIDES) {
            *p++ = margin * moment_side[k];
            p = read_signals(now, moment_offset[k], margin * moment_side[k], 1, p);
        }
    }
}

/* ==== The guess ==== */

static void load_stated_guess(${name}_controller *controller) {
    copy_vector(first_guess, stated_problem.nx, controller->memory.x);
    fill_vector(controller->memory.lam_g, stated_problem.ng, 0.0);
}

/* Moves the guess on by one interval. What has no successor keeps its last value. */
static void shift_guess(${name}_controller *controller, struct step_arrays arrays) {
    double *x = controller->memory.x, *lam_g = controller->memory.lam_g;
    copy_vector(x, stated_problem.nx, arrays.x);
    copy_vector(lam_g, stated_problem.ng, arrays.lam_g);
    for (int j = 0; j < stated_problem.nx; j++) {
        const double later = arrays.x[shift_after[j]];
        x[j] = SHIFT_IS_EXACT ? later : later + shift_share[j] * (arrays.x[shift_before[j]] - later);
    }
    for (int i = 0; i < stated_problem.ng; i++) lam_g[i] = arrays.lam_g[shift_row[i]];
}

/* Makes x begin at the measured state. Where a state has jumped, as an angle does when it wraps, its whole course
 * moves with it, or the solver would be led back. A guess that is no plan always moves. */
static void begin_at_state(double *x, const double *state, int is_plan) {
    const int n = ${NAME}_STATES;
    for (int j = 0; j < n; j++) {
        const double offset = state[j] - x[j];
        double size = fabs(state[j]), longest_move = 0.0;
        for (int k = 1; k < STATE_POINTS; k++) {
            size = larger_of(size, fabs(x[k * n + j]));
            longest_move = larger_of(longest_move, fabs(x[k * n + j] - x[(k - 1) * n + j]));
        }
        if (!is_plan || fabs(offset) > larger_of(longest_move, STATE_JUMP * smaller_of(size, 1.0))) {
            for (int k = 1; k < STATE_POINTS; k++) x[k * n + j] += offset;
        }
        x[j] = state[j];
    }
}

/* ==== The solves ==== */

static struct call call_from_state(const ${name}_controller *controller, struct step_arrays arrays, int nx,
                                   const double *lbx, const double *ubx) {
    struct call call = {.x0 = arrays.x, .x = arrays.x, .p = arrays.p, .lbx = arrays.lbx, .ubx = arrays.ubx};
    call.tolerance = controller->settings.tolerance;
    call.max_iterations = controller->settings.max_iterations - controller->iterations;
    copy_vector(lbx, nx, arrays.lbx);
    copy_vector(ubx, nx, arrays.ubx);
    copy_vector(arrays.state, ${NAME}_STATES, arrays.lbx);
    copy_vector(arrays.state, ${NAME}_STATES, arrays.ubx);
    return call;
}

static enum solve_status solve_counted(${name}_controller *controller, const struct problem *problem,
                                       struct call *call) {
    const struct memory memory = {controller->workspace.real, controller->workspace.integer};
    const enum solve_status status = solve_problem(problem, call, memory);
    controller->iterations += call->iterations;
    return status;
}

static void load_guess(const ${name}_controller *controller, struct step_arrays arrays) {
    copy_vector(controller->memory.x, stated_problem.nx, arrays.x);
    begin_at_state(arrays.x, arrays.state, controller->memory.has_plan);
}

/* Leaves its point in x and lam_g. */
static enum solve_status solve_stated(${name}_controller *controller, struct step_arrays arrays, int has_budget) {
    struct call call = call_from_state(controller, arrays, stated_problem.nx, stated_lbx, stated_ubx);
    load_guess(controller, arrays);
    call.lbg = stated_lbg;
    call.ubg = stated_ubg;
    call.lam_g0 = USES_MULTIPLIERS ? controller->memory.lam_g : NULL;
    call.lam_g = arrays.lam_g;
    call.wants_last_iterate = has_budget;
    if (has_budget && controller->real_time_iterations < call.max_iterations) {
        call.max_iterations = controller->real_time_iterations;
    }
    return solve_counted(controller, &stated_problem, &call);
}

/* The relaxed problems are degenerate, which can keep the last digits of their solutions out of reach. */
static int is_nearly_feasible(const struct call *call) { return call->violation <= NEARLY_WITHIN * call->tolerance; }

/* Each limit that involves a state gets an excess, which follows x. One solve minimises their sum, which is the last
 * row, and another the cost within that sum. The last parameter says which. Returns whether x holds such a plan. */
static int solve_relaxed(${name}_controller *controller, struct step_arrays arrays) {
    const int nx = stated_problem.nx, np = stated_problem.np;
    struct problem least_violation = RELAXED_PROBLEM;
    struct call call = call_from_state(controller, arrays, RELAXED_NX, relaxed_lbx, relaxed_ubx);
    double excess = 0.0;
    copy_vector(arrays.x, nx, arrays.cheapest);
    load_guess(controller, arrays);
    fill_vector(arrays.x + nx, RELAXED_NX - nx, 0.0);
    copy_vector(relaxed_ubg, RELAXED_NG, arrays.ubg);
    call.lbg = relaxed_lbg;
    call.ubg = arrays.ubg;
    arrays.p[np] = 0.0;
    least_violation.objective_scale = 1.0;
    const enum solve_status status = solve_counted(controller, &least_violation, &call);
    if (status == AT_ITERATION_LIMIT || !is_nearly_feasible(&call)) {
        copy_vector(arrays.cheapest, nx, arrays.x);
        return 0;
    }
    for (int j = nx; j < RELAXED_NX; j++) excess += arrays.x[j];
    arrays.ubg[RELAXED_NG - 1] = (1.0 + RELAXATION_LEEWAY) * excess;
    arrays.p[np] = 1.0;
    call.x = arrays.cheapest;
    call.max_iterations = (int)smaller_of(call.max_iterations - call.iterations, MOST_CHEAPENING_STEPS);
    solve_counted(controller, &RELAXED_PROBLEM, &call);
    if (is_nearly_feasible(&call)) copy_vector(arrays.cheapest, nx, arrays.x);
    fill_vector(arrays.lam_g, stated_problem.ng, 0.0);
    return 1;
}

/* ==== From a plan to controls ==== */

static double control_in_plan(const double *x, int interval, int k) {
    return x[control_place[interval * ${NAME}_CONTROLS + k]] * control_nominal[k];
}

/* The first controls of a plan whose rows may not hold yet. Its rates are within their limits, which are bounds. */
static void follow_rates(const double *x, double *controls) {
    for (int k = 0; k < ${NAME}_CONTROLS; k++) {
        const double moved = controls[k] + ${NAME}_SAMPLING_TIME * x[rate_place[k]] * rate_nominal[k];
        const double wanted = rate_nominal[k] ? moved : control_in_plan(x, 0, k);
        controls[k] = smaller_of(larger_of(wanted, control_lower[k]), control_upper[k]);
    }
}

/* So many sampling times after the plan began. Beyond its end, its last controls are held. A move at the start of a
 * long interval is as large as its rate limit allows for all that time, so a control with a rate spreads it. */
static void follow_plan(const double *x, int intervals, double *controls) {
    const double *mesh = program_mesh;
    int now = 0;
    while (now + 1 < PROGRAM_INTERVALS && mesh[now + 1] <= (intervals + 0.5) * mesh[1]) now++;
    const double share = ((intervals + 1) * mesh[1] - mesh[now]) / (mesh[now + 1] - mesh[now]);
    for (int k = 0; k < ${NAME}_CONTROLS; k++) {
        controls[k] = control_in_plan(x, now, k);
        if (rate_nominal[k] && now > 0 && share < 1.0 - CLOCK_RESOLUTION) {
            const double before = control_in_plan(x, now - 1, k);
            controls[k] = before + share * (controls[k] - before);
        }
    }
}

static void adopt_plan(${name}_controller *controller, const double *x, int is_unfinished) {
    copy_vector(x, stated_problem.nx, controller->memory.plan);
    controller->memory.has_plan = 1;
    controller->memory.is_unfinished = is_unfinished;
    controller->memory.plan_intervals = controller->plan_age = 0;
    if (is_unfinished) {
        follow_rates(x, controller->memory.controls);
    } else {
        follow_plan(x, 0, controller->memory.controls);
    }
}

static void fall_back_on_plan(${name}_controller *controller, const double *x, int intervals) {
    if (controller->memory.has_plan) {
        const int passed = controller->memory.plan_intervals + intervals;
        controller->memory.plan_intervals = passed < MOST_INTERVALS ? passed : MOST_INTERVALS;
        controller->plan_age += controller->plan_age < MOST_INTERVALS;
        follow_plan(controller->memory.plan, controller->memory.plan_intervals, controller->memory.controls);
    } else {
        follow_rates(x, controller->memory.controls);
    }
}

/* ==== A step ==== */

static int are_inputs_finite(const ${name}_controller *controller, const double *state, double now) {
    int are_finite = is_finite_vector(state, ${NAME}_STATES) && is_finite_vector(&now, 1);
    for (int k = 0; k < ${NAME}_MESH_POINTS; k++) {
        are_finite &= is_finite_vector(controller->parameters[k], ${NAME}_PARAMETERS);
    }
    return are_finite;
}

static int has_gone_astray(const ${name}_controller *controller, const double *state) {
    const double limit = PLAN_ASTRAY * larger_of(1.0, largest_entry(state, ${NAME}_STATES));
    return controller->memory.is_unfinished && largest_entry(controller->memory.plan, stated_problem.nx) > limit;
}

/* This step comes so many sampling times after the last. */
static ${name}_status step_after(${name}_controller *controller, int intervals, double now, const double *state,
                                 double *controls) {
    const struct step_arrays arrays = step_arrays_of(controller);
    const int has_budget = controller->real_time_iterations > 0 && controller->memory.has_stepped;
    enum solve_status status = BAD_ARGUMENT;
    controller->iterations = 0;
    for (int k = 1; k < intervals && k <= PROGRAM_INTERVALS; k++) shift_guess(controller, arrays);
    if (are_inputs_finite(controller, state, now)) {
        for (int j = 0; j < ${NAME}_STATES; j++) arrays.state[j] = state[j] / state_nominal[j];
        if (has_gone_astray(controller, arrays.state)) load_stated_guess(controller);
        load_parameters(controller, now, arrays.p);
        status = solve_stated(controller, arrays, has_budget);
        controller->memory.has_stepped = 1;
    } else {
        copy_vector(controller->memory.x, stated_problem.nx, arrays.x);
    }
    const int is_unfinished = status == AT_ITERATION_LIMIT;
    controller->infeasible = HAS_RELAXATION && status == HAS_STALLED && solve_relaxed(controller, arrays);
    controller->fallback = !(status == IS_SOLVED || controller->infeasible || (is_unfinished && has_budget));
    if (controller->fallback) {
        fall_back_on_plan(controller, arrays.x, intervals);
    } else {
        adopt_plan(controller, arrays.x, is_unfinished);
    }
    /* The next step goes on with the work of one that was cut short, but a failed one has nothing to offer. */
    if (!controller->fallback || is_unfinished) {
        const int are_finite = is_finite_vector(arrays.lam_g, stated_problem.ng);
        copy_vector(arrays.x, stated_problem.nx, controller->memory.x);
        for (int i = 0; i < stated_problem.ng; i++) controller->memory.lam_g[i] = are_finite ? arrays.lam_g[i] : 0.0;
    }
    shift_guess(controller, arrays);
    copy_vector(controller->memory.controls, ${NAME}_CONTROLS, controls);
    return (${name}_status)status;
}

${name}_status ${name}_step(${name}_controller *controller, const double *state, double *controls) {
    controller->memory.has_time = 0;
    return step_after(controller, 1, INITIAL_TIME, state, controls);
}

${name}_status ${name}_step_at(${name}_controller *controller, double time, const double *state, double *controls) {
    /* Without both times, or with one that does not advance, one interval has passed. */
    const double passed = controller->memory.has_time ? (time - controller->memory.time) / ${NAME}_SAMPLING_TIME : 1.0;
    const int intervals = passed > 1.0 && passed < INFINITY ? (int)smaller_of(MOST_INTERVALS, rint(passed)) : 1;
    controller->memory.has_time = is_finite_vector(&time, 1);
    controller->memory.time = time;
    return step_after(controller, intervals, time, state, controls);
}

void ${name}_reset(${name}_controller *controller, const double *controls) {
    const int are_usable = controls && is_finite_vector(controls, ${NAME}_CONTROLS);
    copy_vector(are_usable ? controls : control_guess, ${NAME}_CONTROLS, controller->memory.controls);
    load_stated_guess(controller);
    controller->memory.has_stepped = controller->memory.has_time = 0;
    controller->memory.has_plan = controller->memory.is_unfinished = controller->memory.plan_intervals = 0;
    controller->iterations = controller->fallback = controller->infeasible = controller->plan_age = 0;
}

void ${name}_set_parameter(${name}_controller *controller, int index, double value) {
    for (int k = 0; index >= 0 && index < ${NAME}_PARAMETERS && k < ${NAME}_MESH_POINTS; k++) {
        controller->parameters[k][index] = value;
    }
}

void ${name}_init(${name}_controller *controller) {
    const ${name}_settings settings = ${NAME}_DEFAULT_SETTINGS;
    controller->settings = settings;
    controller->real_time_iterations = REAL_TIME_ITERATIONS;
    for (int k = 0; k < ${NAME}_PARAMETERS; k++) ${name}_set_parameter(controller, k, parameter_value[k]);
    ${name}_reset(controller, NULL);
}

int ${name}_planned_state(const ${name}_controller *controller, int mesh_point, double *state) {
    if (!controller->memory.has_plan || mesh_point < 0 || mesh_point >= ${NAME}_MESH_POINTS) return 0;
    for (int j = 0; j < ${NAME}_STATES; j++) {
        state[j] = controller->memory.plan[state_point[mesh_point] * ${NAME}_STATES + j] * state_nominal[j];
    }
    return 1;
}

/* What is generated for each model, and the solver's state in the caller's workspace. */

#include <float.h>
#include <math.h>
#include <stddef.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "The solver has to see NaN and infinity. Compile it without -ffast-math and -ffinite-math-only."
#endif
#if DBL_MANT_DIG < 53
#error "The solver needs a double of 64 bits."
#endif

enum solve_status { IS_SOLVED, AT_ITERATION_LIMIT, HAS_STALLED, BAD_ARGUMENT, BAD_MODEL_VALUE, BAD_BOUND_PATTERN };
enum bound_kind { HAS_LOWER = 1, HAS_UPPER = 2, IS_FIXED = 4 };

typedef int (*casadi_function)(const double **arg, double **res, long long *iw, double *w, int mem);

/* Copies of one function, each of which reads some of the model's columns and adds to others. The columns are x, p,
 * f, g, what follows from p alone, and last a 1. A stage without functions is linear: output += constant * input. */
struct stage {
    casadi_function values;        /* (inputs, constants) -> outputs */
    casadi_function first;         /* (inputs, constants) -> (outputs, slopes) */
    casadi_function second;        /* (inputs, constants, the outputs' weights) -> curvatures */
    casadi_function in_parameters; /* the same -> the gradient in the inputs that follow the variables */
    int copies, variables, inputs, constants, outputs, slopes, curvatures;
    const table_index *input, *output; /* columns, copy by copy */
    const double *constant;
    const table_index *slope_slot, *curvature_slot; /* among the solver's derivatives */
};

/* The pattern of L. Its columns are in the order of elimination, and its rows are numbered as the unknowns are. */
struct factor {
    const table_index *unknown, *rank; /* that is eliminated in each turn, and the turn of each */
    const table_index *start, *row;
    const table_index *load_start, *load_entry;                    /* the entries of K in each column */
    const table_index *update_start, *update_column, *update_slot; /* the entries of L in each row */
};

struct problem {
    /* The user's problem. */
    int nx, np, ng, columns, stages, stage_room, has_lam_p;
    const struct stage *stage;
    const double *guess;
    const signed char *stated_kind; /* of the bounds of x and then g */
    double lowest, highest;         /* a bound beyond these is none */
    /* Rows of the form slope * x[j] + offset(p), which are bounds on x[j]. */
    int simple_rows;
    casadi_function offsets;
    const table_index *simple_row, *simple_variable;
    const double *simple_slope;
    const signed char *variable_kind; /* with those bounds */
    /* The standard form. Its unknowns are z and then y. */
    int free, n, m, bounds;
    const table_index *origin; /* of each unknown, among x and then g */
    const double *scale;       /* x is z times this, and c is a row of g times this */
    double objective_scale;    /* which is negative for a maximum */
    const table_index *bound_variable;
    const signed char *bound_sign; /* gap = sign * (z[variable] - limit) */
    /* The derivatives are K's entries of H, of J and of the slacks, then the gradient, then those by fixed variables,
     * and last one for all that are not needed. */
    int hessian_entries, entries, fixed_entries;
    const table_index *row, *column;
    const table_index *fixed_output, *fixed_variable;
    /* The blocks of the projection, each with its lower triangle row by row. */
    int blocks, largest_block;
    const table_index *block_size, *block_entry;
    const table_index *block_sharers; /* how many blocks have each entry of H */
    struct factor factor;
};

struct call {
    const double *x0, *p, *lbx, *ubx, *lbg, *ubg;
    const double *lam_x0, *lam_g0;             /* or NULL */
    double *x, *f, *g, *lam_x, *lam_g, *lam_p; /* or NULL; they may be the same arrays as the above */
    double tolerance;
    int max_iterations;
    int wants_last_iterate; /* in place of the best, so that the next call can carry on */
    /* Further results. */
    int iterations;
    double violation; /* relative, as the tolerance sees it */
};

/* The caller's workspace. CasADi's functions use the first CASADI_REALS of the reals, and all of the integers. */
struct memory {
    double *real;
    long long *integer;
};

struct point {
    double *z, *y, *c, *gap, *mu; /* one after the other */
    double f;
};

struct errors {
    double error;        /* at most the tolerance at a solution */
    double violation;    /* the part of it that the rows have */
    double rows_error;   /* the same with their share of the duality gap */
    double primal, dual; /* the largest residuals, in the solver's scaling */
    double scaled;       /* the largest of these and the products gap * mu */
    double barrier;      /* the same for the present phi */
    double mean_multiplier;
    double objective_size;
    double product_size; /* times the tolerance, this is the largest product that passes */
};

struct merit {
    double phi;
    double cost, residual; /* of the same as a constrained problem: min cost subject to c + w (y_ref - y) = 0 */
    double barrier;        /* the term that tau multiplies */
};

enum { FILTER_SIZE = 16 };

struct solver {
    const struct problem *problem;
    struct call *call;
    struct memory memory;
    int n, m, bounds;
    /* The model, in the user's units. */
    double *columns, *weights, *stage_in, *stage_out, *lower, *upper, *offset;
    /* The standard form. */
    double *value, *gradient, *limit, *damping, *target, *start;
    struct point point, trial, best;
    struct errors errors, best_errors;
    double *lagrangian, *terms, *reach; /* the gradient of f + y'c, and what the test holds residuals against */
    double first_terms, least_terms;    /* of the objective: at the start, and the least that count */
    int has_hessian;                    /* of the present point */
    /* The linear system. */
    double *diagonal, *held, *entries_of_l, *pivot, *inverse_pivot, *right, *step, *residual, *correction;
    double *projection, *block;
    double rho, extra_regularisation, shift, theta, last_shift, last_theta, proximal;
    int is_convex; /* with the exact Hessian */
    /* The barrier and the penalty. */
    double tau, w, *reference, *mu_step, *product_target, *row_change, *corrected;
    double primal_length, dual_length, mean_product, bias, lowest_error;
    /* Steps without a barrier. These two share the memory of mu_step and product_target. */
    double *room, *is_active;
    /* The line search. */
    struct merit filter[FILTER_SIZE];
    int filtered, met_undefined;
    double first_residual, slope, cost_slope;
};

static const double NOISE = 1e-8; /* about the root of the rounding error */
static const double GAIN = 0.9;   /* an error that falls below this share of its lowest value has made progress */

static double larger_of(double a, double b) { return a > b ? a : b; }

static double smaller_of(double a, double b) { return a < b ? a : b; }

static void fill_vector(double *vector, int size, double value) {
    for (int k = 0; k < size; k++) vector[k] = value;
}

static void copy_vector(const double *from, int size, double *to) {
    for (int k = 0; k < size; k++) to[k] = from[k];
}

static double largest_entry(const double *vector, int size) {
    double largest = 0.0;
    for (int k = 0; k < size; k++) largest = larger_of(fabs(vector[k]), largest);
    return largest;
}

static int is_finite_vector(const double *vector, int size) {
    int is_finite = 1;
    for (int k = 0; k < size; k++) is_finite &= fabs(vector[k]) <= DBL_MAX;
    return is_finite;
}

static void copy_point(const struct solver *s, const struct point *from, struct point *to) {
    copy_vector(from->z, s->n + 2 * s->m + 2 * s->bounds, to->z);
    to->f = from->f;
}

static void accept_trial(struct solver *s) {
    struct point earlier = s->point;
    s->point = s->trial;
    s->trial = earlier;
}

static double *take_reals(double **next, int count) {
    *next += count;
    return *next - count;
}

/* Python's `workspace_reals` counts the same arrays. */
static void divide_memory(struct solver *s) {
    const struct problem *p = s->problem;
    const int n = p->n, m = p->m, bounds = p->bounds;
    struct point *points[] = {&s->point, &s->trial, &s->best};
    double **by_unknown[] = {&s->terms, &s->diagonal, &s->held,     &s->pivot,      &s->inverse_pivot,
                             &s->right, &s->step,     &s->residual, &s->correction, &s->corrected};
    double **by_row[] = {&s->target, &s->reach, &s->reference, &s->row_change};
    double **by_bound[] = {&s->limit, &s->damping, &s->mu_step, &s->product_target};
    double *next = s->memory.real + CASADI_REALS;
    for (int k = 0; k < 3; k++) {
        points[k]->z = take_reals(&next, n);
        points[k]->y = take_reals(&next, m);
        points[k]->c = take_reals(&next, m);
        points[k]->gap = take_reals(&next, bounds);
        points[k]->mu = take_reals(&next, bounds);
    }
    for (size_t k = 0; k < sizeof by_unknown / sizeof *by_unknown; k++) *by_unknown[k] = take_reals(&next, n + m);
    for (size_t k = 0; k < sizeof by_row / sizeof *by_row; k++) *by_row[k] = take_reals(&next, m);
    for (size_t k = 0; k < sizeof by_bound / sizeof *by_bound; k++) *by_bound[k] = take_reals(&next, bounds);
    s->room = s->mu_step;
    s->is_active = s->product_target;
    s->start = take_reals(&next, n);
    s->lagrangian = take_reals(&next, n);
    s->columns = take_reals(&next, p->columns);
    s->weights = take_reals(&next, p->columns);
    s->stage_in = take_reals(&next, p->stage_room);
    s->stage_out = take_reals(&next, p->stage_room);
    s->lower = take_reals(&next, p->nx + p->ng);
    s->upper = take_reals(&next, p->nx + p->ng);
    s->offset = take_reals(&next, p->simple_rows);
    s->value = take_reals(&next, p->entries);
    s->gradient = take_reals(&next, n + p->fixed_entries + 1);
    s->projection = take_reals(&next, p->hessian_entries);
    s->block = take_reals(&next, 2 * p->largest_block * p->largest_block);
    s->entries_of_l = take_reals(&next, p->factor.start[n + m]);
}

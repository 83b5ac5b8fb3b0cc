/* PPD-IPM, a penalty-barrier interior-point method, for
 *
 *     min f(z)   subject to   c(z) = 0,   l <= z <= u.
 *
 * z is the variables that are not fixed, and then a slack for each inequality. The method minimises a sequence of
 *
 *     phi(z) = f(z) + |c(z) + w y_ref|^2 / (2 w) - tau sum log(gap),
 *
 * by primal-dual steps with the matrix K = [H~ + Sigma + rho I, J'; J, -w I]. Since w and rho are positive, K can be
 * factorised in a fixed order. Since y_ref follows the multipliers y, neither of them biases the solution.
 *
 * The code is the same for every model, which a `struct problem` describes. It is best read from its end, where
 * `begin_steps` finds a start and `take_steps` is the loop.
 */

/* ==== The linear system ==== */

enum inertia { INERTIA_CONVEX, INERTIA_NONCONVEX, INERTIA_SPOILED };

static const double LOST_PIVOT = 4 * DBL_EPSILON; /* of its terms, below which a pivot is only their rounding */
static const double ACCURACY = 1e-6;              /* asked of a solve, relative to its right side */
static const double POOR_ACCURACY = 1e-3;         /* at which it is of no use */
enum { MOST_REFINEMENTS = 5 };

/* Column k of K = L D L', from those before it. An unknown that is `held` is left out, and no solve changes it.
 * `correction` is zero before and after. */
static void factorise_column(struct solver *s, int k) {
    const struct problem *p = s->problem;
    const struct factor *f = &p->factor;
    const table_index *row = f->row;
    const int j = f->unknown[k];
    double *restrict work = s->correction;
    double *restrict l = s->entries_of_l;
    for (int a = f->load_start[k]; a < (int)f->load_start[k + 1]; a++) {
        const int e = f->load_entry[a];
        work[p->row[e] + p->column[e] - j] = s->value[e];
    }
    double pivot = work[j] + s->diagonal[j];
    double terms = fabs(pivot);
    work[j] = 0.0;
    for (int a = f->update_start[k]; a < (int)f->update_start[k + 1]; a++) {
        const int earlier = f->update_column[a], slot = f->update_slot[a], end = f->start[earlier + 1];
        const double factor = l[slot] * s->pivot[earlier];
        pivot -= factor * l[slot];
        terms += fabs(factor * l[slot]);
        for (int q = slot + 1; q < end; q++) work[row[q]] -= factor * l[q];
    }
    if (fabs(pivot) <= LOST_PIVOT * terms) pivot = (j < s->n ? LOST_PIVOT : -LOST_PIVOT) * larger_of(terms, NOISE);
    const double inverse = s->held[j] ? 0.0 : 1.0 / pivot;
    s->pivot[k] = pivot;
    s->inverse_pivot[k] = inverse;
    for (int q = f->start[k]; q < (int)f->start[k + 1]; q++) {
        l[q] = work[row[q]] * inverse;
        work[row[q]] = 0.0;
    }
}

/* By the signs of D. Too few negative ones can only come from rounding. */
static enum inertia inertia_of_factor(const struct solver *s) {
    int negatives = 0;
    for (int k = 0; k < s->n + s->m; k++) negatives += s->inverse_pivot[k] < 0.0;
    if (negatives < s->m || !is_finite_vector(s->pivot, s->n + s->m)) return INERTIA_SPOILED;
    return negatives == s->m ? INERTIA_CONVEX : INERTIA_NONCONVEX;
}

static enum inertia factorise_matrix(struct solver *s) {
    fill_vector(s->correction, s->n + s->m, 0.0);
    for (int k = 0; k < s->n + s->m; k++) factorise_column(s, k);
    return inertia_of_factor(s);
}

/* After unknown j has been held or let go. That changes only its path to the root of the elimination tree. */
static enum inertia refactorise_from(struct solver *s, int j) {
    const struct factor *f = &s->problem->factor;
    fill_vector(s->correction, s->n + s->m, 0.0);
    for (int k = f->rank[j];; k = f->rank[f->row[f->start[k]]]) {
        factorise_column(s, k);
        if (f->start[k] == f->start[k + 1]) return inertia_of_factor(s);
    }
}

static void substitute_in_place(const struct solver *s, double *restrict x) {
    const struct factor *f = &s->problem->factor;
    const double *l = s->entries_of_l;
    for (int k = 0; k < s->n + s->m; k++) {
        const double known = x[f->unknown[k]];
        for (int q = f->start[k]; q < (int)f->start[k + 1]; q++) x[f->row[q]] -= l[q] * known;
    }
    for (int k = s->n + s->m - 1; k >= 0; k--) {
        double sum = x[f->unknown[k]] * s->inverse_pivot[k];
        /* What was found last is used last, so that the processor need not wait for it. */
        for (int q = (int)f->start[k + 1] - 1; q >= (int)f->start[k]; q--) sum -= l[q] * x[f->row[q]];
        x[f->unknown[k]] = sum;
    }
}

/* residual = right - K x */
static void load_residual(struct solver *s, const double *restrict x) {
    const struct problem *p = s->problem;
    double *restrict residual = s->residual;
    for (int j = 0; j < s->n + s->m; j++) residual[j] = s->right[j] - s->diagonal[j] * x[j];
    for (int e = 0; e < p->entries; e++) {
        const int i = p->row[e], j = p->column[e];
        residual[i] -= s->value[e] * x[j];
        if (i != j) residual[j] -= s->value[e] * x[i];
    }
}

static double residual_norm(const struct solver *s) {
    double sum = 0.0;
    for (int j = 0; j < s->n + s->m; j++) sum += (1.0 - s->held[j]) * fabs(s->residual[j]);
    return sum;
}

/* Improves x, whose residual is loaded, until that is a small share of this size. Returns whether x is of use. */
static int refine_solution(struct solver *s, double *x, double size) {
    double error = residual_norm(s);
    for (int count = 0; count < MOST_REFINEMENTS && error > 0.0; count++) {
        const double before = error;
        substitute_in_place(s, s->residual);
        for (int j = 0; j < s->n + s->m; j++) x[j] += s->residual[j];
        load_residual(s, x);
        error = residual_norm(s);
        if (error <= ACCURACY * size || !(error < before / 2)) break;
    }
    return error <= POOR_ACCURACY * size + DBL_EPSILON && error <= DBL_MAX;
}

static int solve_system(struct solver *s, double *x) {
    fill_vector(x, s->n + s->m, 0.0);
    copy_vector(s->right, s->n + s->m, s->residual);
    return refine_solution(s, x, residual_norm(s));
}

/* ==== Choosing H~ ==== */

static const double TIGHT = 1e-9; /* where w and rho start */
static const double TIGHTEST = 1e-16;
static const double LOOSE = 1e-6; /* as far as blocked steps raise w */
static const double FAST_GROWTH = 100.0;
static const double LARGEST_REGULARISATION = 1e-2;
/* The schedule of diagonal shifts follows Waechter and Biegler 2006, Algorithm IC. */
static const double FIRST_SHIFT = 1e-4, LARGEST_SHIFT = 1e30, SHIFT_GROWTH = 8.0, SHIFT_DECAY = 3.0;
/* Beyond theta = 1 a negative eigenvalue becomes positive, where zero would leave the step unbounded. */
static const double LARGEST_THETA = 4.0, THETA_GROWTH = 4.0, THETA_DECAY = 2.0;
static const double OFF_DIAGONAL = 1e-14; /* of a block, which its diagonalisation may leave */
enum { MOST_SWEEPS = 30 };

static void rotate_pair(double *first, double *second, int size, int stride, double cosine, double sine) {
    for (int k = 0; k < size * stride; k += stride) {
        const double a = first[k], b = second[k];
        first[k] = cosine * a - sine * b;
        second[k] = sine * a + cosine * b;
    }
}

/* Jacobi's method. It leaves the eigenvalues on the diagonal of a, and the eigenvectors in the rows of v. */
static void diagonalise_block(double *a, double *v, int size) {
    const double negligible = OFF_DIAGONAL * largest_entry(a, size * size);
    int has_rotated = 1;
    fill_vector(v, size * size, 0.0);
    for (int i = 0; i < size; i++) v[i * size + i] = 1.0;
    for (int sweep = 0; has_rotated && sweep < MOST_SWEEPS; sweep++) {
        has_rotated = 0;
        for (int i = 0; i < size; i++) {
            for (int j = i + 1; j < size; j++) {
                if (fabs(a[i * size + j]) <= negligible) continue;
                const double ratio = (a[j * size + j] - a[i * size + i]) / (2 * a[i * size + j]);
                const double tangent = (ratio < 0.0 ? -1.0 : 1.0) / (fabs(ratio) + sqrt(1.0 + ratio * ratio));
                const double cosine = 1.0 / sqrt(1.0 + tangent * tangent), sine = tangent * cosine;
                rotate_pair(a + i * size, a + j * size, size, 1, cosine, sine);
                rotate_pair(a + i, a + j, size, size, cosine, sine);
                rotate_pair(v + i * size, v + j * size, size, 1, cosine, sine);
                has_rotated = 1;
            }
        }
    }
}

/* projection = P(H) - H, where P clips the eigenvalues of each block at zero. */
static void load_projection(struct solver *s) {
    const struct problem *p = s->problem;
    const table_index *entry = p->block_entry;
    fill_vector(s->projection, p->hessian_entries, 0.0);
    for (int block = 0; block < p->blocks; block++) {
        const int size = p->block_size[block];
        double *a = s->block, *v = s->block + size * size;
        for (int i = 0, e = 0; i < size; i++) {
            for (int j = 0; j <= i; j++, e++) {
                a[i * size + j] = a[j * size + i] = s->value[entry[e]] / p->block_sharers[entry[e]];
            }
        }
        diagonalise_block(a, v, size);
        for (int k = 0; k < size; k++) {
            const double eigenvalue = a[k * size + k], *vector = v + k * size;
            for (int i = 0, e = 0; eigenvalue < 0.0 && i < size; i++) {
                for (int j = 0; j <= i; j++, e++) s->projection[entry[e]] -= eigenvalue * vector[i] * vector[j];
            }
        }
        entry += size * (size + 1) / 2;
    }
}

/* H~ = H + theta (P(H) - H) */
static void set_theta(struct solver *s, double theta) {
    if (theta == s->theta) return;
    for (int e = 0; e < s->problem->hessian_entries; e++) s->value[e] += (theta - s->theta) * s->projection[e];
    s->theta = theta;
}

/* For a factorisation that rounding has spoiled. Returns whether it could be raised. */
static int raise_regularisation(struct solver *s) {
    s->extra_regularisation = larger_of(TIGHT, FAST_GROWTH * s->extra_regularisation);
    return s->extra_regularisation <= LARGEST_REGULARISATION;
}

static void load_diagonal(struct solver *s, double shift) {
    fill_vector(s->diagonal, s->n, s->rho + s->extra_regularisation + shift);
    fill_vector(s->diagonal + s->n, s->m, -s->w - s->extra_regularisation);
    s->shift = shift;
}

/* Factorises with the barrier's Sigma and this shift. */
static int is_convex_with(struct solver *s, double shift) {
    enum inertia inertia;
    fill_vector(s->held, s->n + s->m, 0.0);
    do {
        load_diagonal(s, shift);
        for (int k = 0; k < s->bounds; k++)
            s->diagonal[s->problem->bound_variable[k]] += s->point.mu[k] / s->point.gap[k];
        inertia = factorise_matrix(s);
    } while (inertia == INERTIA_SPOILED && raise_regularisation(s));
    return inertia == INERTIA_CONVEX;
}

static int convexify_by_projection(struct solver *s) {
    double theta = larger_of(NOISE, s->last_theta / THETA_DECAY);
    load_projection(s);
    while (largest_entry(s->projection, s->problem->hessian_entries) > 0.0) {
        set_theta(s, theta);
        if (is_convex_with(s, s->proximal)) {
            s->last_theta = theta;
            return 1;
        }
        if (theta == LARGEST_THETA) break;
        theta = smaller_of(LARGEST_THETA, THETA_GROWTH * theta);
    }
    s->last_theta = THETA_DECAY * LARGEST_THETA;
    return 0;
}

static int convexify_by_shift(struct solver *s) {
    const double growth = s->last_shift ? SHIFT_GROWTH : FAST_GROWTH;
    double shift = larger_of(s->proximal, s->last_shift ? s->last_shift / SHIFT_DECAY : FIRST_SHIFT);
    set_theta(s, 0.0);
    while (!is_convex_with(s, s->proximal + shift)) {
        shift *= growth;
        if (shift > LARGEST_SHIFT) return 0;
    }
    s->last_shift = larger_of(shift, TIGHTEST);
    return 1;
}

/* With the exact Hessian if the inertia is right, and else with one that is changed just enough. */
static int factorise_convex(struct solver *s) {
    set_theta(s, 0.0);
    const int is_exact = is_convex_with(s, s->proximal);
    s->is_convex = is_exact && s->proximal == 0.0;
    return is_exact || convexify_by_projection(s) || convexify_by_shift(s);
}

/* ==== The optimality test ====
 *
 * Each residual is held against the size of its own terms, but a size of more than one of the user's units excuses
 * nothing but rounding. The duality gap is tested too, so that the error in f does not grow with the problem. */

static const double ROUNDING_SHARE = 1e-6;   /* of the terms of a sum; times 1e-8, that is 45 units of rounding */
static const double MOST_CANCELLATION = 1e4; /* of the objective's terms by those of the multipliers */
static const double MOST_SHRINKAGE = 1e3;    /* of a size, beyond which the present terms count in its place */
static const double FEW_VARIABLES = 10.0;    /* beyond these, each has only its share of the objective */
static const double ERROR_IN_F = 100.0;      /* times the tolerance, relative */
static const double NEARLY_ZERO = 1e-3;      /* of its size, below which the objective's error is absolute */
static const double CLEAR_FALL = 1e-4;       /* of the objective, relative to its size */
static const double CLEAR_ERROR = 100.0;     /* times the tolerance */
static const double LARGE_MULTIPLIER = 100.0;

/* Of z[j]: 1, unless it has travelled further. */
static double size_of_variable(const struct solver *s, int j) {
    return larger_of(1.0, smaller_of(fabs(s->point.z[j]), fabs(s->point.z[j] - s->start[j])));
}

/* As far as its rounding is allowed for. A variable that has run away would excuse any residual. */
static double magnitude_of_variable(const struct solver *s, int j) {
    return smaller_of(fabs(s->point.z[j]), fabs(s->start[j]) + 1.0 / NOISE);
}

static void load_lagrangian(struct solver *s) {
    const struct problem *p = s->problem;
    copy_vector(s->gradient, s->n, s->lagrangian);
    for (int e = p->hessian_entries; e < p->entries; e++) {
        s->lagrangian[p->column[e]] += s->value[e] * s->point.y[p->row[e] - s->n];
    }
}

/* The errors by which the solver steers. Returns the part of them that is not the rows'. Leaves the gradient of the
 * whole Lagrangian in `residual`. */
static double measure_scaled_errors(struct solver *s) {
    const struct problem *p = s->problem;
    const struct point *point = &s->point;
    struct errors *errors = &s->errors;
    double product = 0.0, off_centre = 0.0, off_rows = 0.0, total = 0.0;
    load_lagrangian(s);
    copy_vector(s->lagrangian, s->n, s->residual);
    for (int k = 0; k < s->bounds; k++) {
        s->residual[p->bound_variable[k]] -= p->bound_sign[k] * point->mu[k];
        product = larger_of(product, point->gap[k] * point->mu[k]);
        off_centre = larger_of(off_centre, fabs(point->gap[k] * point->mu[k] - s->tau));
        total += point->mu[k];
    }
    for (int i = 0; i < s->m; i++) {
        off_rows = larger_of(off_rows, fabs(point->c[i] + s->w * (s->reference[i] - point->y[i])));
        total += fabs(point->y[i]);
    }
    errors->mean_multiplier = total / larger_of(1.0, s->m + s->bounds);
    const double scaling = larger_of(1.0, errors->mean_multiplier / LARGE_MULTIPLIER);
    errors->primal = largest_entry(point->c, s->m);
    errors->dual = largest_entry(s->residual, s->n);
    errors->scaled = larger_of(errors->primal, larger_of(errors->dual, product) / scaling);
    errors->barrier = larger_of(off_rows, larger_of(errors->dual, off_centre) / scaling);
    return larger_of(errors->dual, product) / scaling;
}

/* Adds up the absolute values of the terms of each residual, and finds how far one variable moves each row. */
static void load_terms(struct solver *s) {
    const struct problem *p = s->problem;
    for (int j = 0; j < s->n; j++) s->terms[j] = fabs(s->gradient[j]);
    for (int k = 0; k < s->bounds; k++) s->terms[p->bound_variable[k]] += s->point.mu[k];
    for (int i = 0; i < s->m; i++) s->terms[s->n + i] = fabs(s->target[i]);
    fill_vector(s->reach, s->m, 0.0);
    for (int e = p->hessian_entries; e < p->entries; e++) {
        const int i = p->row[e] - s->n, j = p->column[e];
        const double slope = fabs(s->value[e]);
        s->terms[j] += slope * fabs(s->point.y[i]);
        s->terms[s->n + i] += slope * magnitude_of_variable(s, j);
        if (j < p->free) s->reach[i] = larger_of(s->reach[i], slope * size_of_variable(s, j));
    }
}

/* Returns the relative violation, and adds to `cost` by how much it changes f. */
static double measure_rows(const struct solver *s, double *cost) {
    double violation = 0.0;
    for (int i = 0; i < s->m; i++) {
        const double residual = fabs(s->point.c[i]), terms = s->terms[s->n + i], reach = s->reach[i];
        const double rounding = ROUNDING_SHARE * terms;
        double size = smaller_of(s->problem->scale[s->n + i], larger_of(1.0, reach));
        if (reach > 0.0) size = smaller_of(size, MOST_SHRINKAGE * larger_of(reach, terms));
        violation = larger_of(violation, residual / larger_of(size, rounding));
        *cost += fabs(s->point.y[i]) * larger_of(0.0, residual - NOISE * rounding);
    }
    return violation;
}

/* How far the variables move the objective over their sizes, to first or second order. */
static double objective_terms(const struct solver *s) {
    const struct problem *p = s->problem;
    double terms = 0.0;
    for (int j = 0; j < p->free; j++) terms += fabs(s->gradient[j]) * size_of_variable(s, j);
    for (int e = 0; e < p->hessian_entries; e++) {
        if (p->row[e] != p->column[e]) continue;
        const double size = size_of_variable(s, p->row[e]);
        terms = larger_of(terms, fabs(s->value[e]) * size * size);
    }
    return terms;
}

/* Relative to each entry's terms, or to a variable's share of the objective. */
static double measure_gradient(struct solver *s, double share) {
    const struct problem *p = s->problem;
    double *rounding = s->correction, largest_term = s->errors.objective_size, error = 0.0;
    double users_slope = fabs(p->objective_scale);
    fill_vector(rounding, s->n, 0.0);
    for (int e = 0; e < p->hessian_entries; e++) {
        const int i = p->row[e], j = p->column[e];
        rounding[i] += ROUNDING_SHARE * fabs(s->value[e]) * magnitude_of_variable(s, j);
        if (i != j) rounding[j] += ROUNDING_SHARE * fabs(s->value[e]) * magnitude_of_variable(s, i);
        /* A variable that is far larger than its scale has a tiny slope, and only its curvature gives it away. */
        if (i == j && s->value[e] > 0.0) {
            const double slope = smaller_of(fabs(s->residual[j]), fabs(s->gradient[j]));
            const double fall = slope * slope / (2 * s->value[e] * s->errors.objective_size);
            if (fall > CLEAR_FALL) error = larger_of(error, fall);
        }
    }
    for (int j = 0; j < p->free; j++) {
        largest_term = larger_of(largest_term, fabs(s->gradient[j]) * size_of_variable(s, j));
        users_slope = larger_of(users_slope, fabs(s->gradient[j]) / p->scale[j]);
    }
    for (int j = 0; j < s->n; j++) {
        /* Huge multipliers can swallow the objective's slope, and then cancel exactly. */
        const double swallowed = smaller_of(fabs(s->gradient[j]), DBL_EPSILON * s->terms[j]);
        const double size = size_of_variable(s, j);
        const double terms = smaller_of(s->terms[j], MOST_CANCELLATION * largest_term / size);
        const double its_share = smaller_of(share / size, FEW_VARIABLES * users_slope * p->scale[j]);
        /* Beside a singularity the Hessian is huge, and would excuse anything. */
        const double allowance = larger_of(larger_of(terms, its_share), smaller_of(rounding[j], 1.0));
        error = larger_of(error, larger_of(fabs(s->residual[j]), swallowed) / allowance);
    }
    return is_finite_vector(s->residual, s->n) ? error : INFINITY;
}

/* At the iterate, with a recent Hessian. If it `is_quick`, a point that is clearly no solution is not judged. */
static void measure_errors(struct solver *s, int is_quick) {
    const double unit = fabs(s->problem->objective_scale);
    struct errors *errors = &s->errors;
    double cost_of_rows = 0.0, products = 0.0, product = 0.0, rounding = 0.0;
    measure_scaled_errors(s);
    if (is_quick && errors->scaled > CLEAR_ERROR * s->call->tolerance) {
        errors->error = errors->violation = INFINITY;
        return;
    }
    load_terms(s);
    errors->violation = measure_rows(s, &cost_of_rows);
    for (int k = 0; k < s->bounds; k++) {
        product = larger_of(product, s->point.gap[k] * s->point.mu[k]);
        products += s->point.gap[k] * s->point.mu[k];
    }
    for (int j = 0; j < s->n; j++) rounding = larger_of(rounding, fabs(s->gradient[j]) * magnitude_of_variable(s, j));

    const double present = objective_terms(s);
    const double earlier = larger_of(s->least_terms, smaller_of(s->first_terms, MOST_SHRINKAGE * present));
    const double terms = present ? larger_of(present, earlier) : unit;
    const double size = larger_of(smaller_of(terms, unit), ROUNDING_SHARE * rounding);
    const double share = smaller_of(size, terms * FEW_VARIABLES / larger_of(1.0, s->n));
    const double gap_size = ERROR_IN_F * larger_of(smaller_of(fabs(s->point.f), terms), NEARLY_ZERO * size);
    errors->objective_size = size;
    errors->product_size = smaller_of(smaller_of(size, FEW_VARIABLES * share), gap_size / larger_of(1.0, s->bounds));
    errors->rows_error = larger_of(errors->violation, cost_of_rows / gap_size);
    errors->error = larger_of(errors->violation, larger_of(product / size, (cost_of_rows + products) / gap_size));
    if (errors->violation <= s->call->tolerance) errors->error = larger_of(errors->error, measure_gradient(s, share));
}

/* The lowest feasible point is the best, or else the least infeasible. */
static void keep_if_best(struct solver *s) {
    const double tolerance = s->call->tolerance, violation = larger_of(s->errors.violation, tolerance);
    const double least = larger_of(s->best_errors.violation, tolerance);
    if (violation < least || (violation == least && s->point.f <= s->best.f)) {
        copy_point(s, &s->point, &s->best);
        s->best_errors = s->errors;
    }
}

static void return_to_best(struct solver *s) {
    copy_point(s, &s->best, &s->point);
    evaluate_point(s, &s->point, 1);
    measure_errors(s, 0);
}

/* ==== Moving within the bounds ==== */

static const double COLD_PUSH = 1e-2, WARM_PUSH = 1e-14; /* the least gaps of a start */
static const double NEAR_BOUND = 1e-4; /* relative; here z - limit has lost digits, and the gap is the better record */
static const double SMALLEST_GAP = 1e-100;
static const double MULTIPLIER_SPREAD = 1e10; /* around tau / gap (Waechter and Biegler 2006, equation 16) */

static double width_at_bound(const struct solver *s, int k) {
    const struct problem *p = s->problem;
    const int j = p->bound_variable[k];
    if (k > 0 && (int)p->bound_variable[k - 1] == j) return s->limit[k] - s->limit[k - 1];
    return k + 1 < s->bounds && (int)p->bound_variable[k + 1] == j ? s->limit[k + 1] - s->limit[k] : INFINITY;
}

/* Moves z so far that each gap is at least what `point` has for it, and then measures the gaps. */
static void open_gaps(const struct solver *s, struct point *point) {
    const struct problem *p = s->problem;
    for (int k = 0; k < s->bounds; k++) {
        double *z = &point->z[p->bound_variable[k]];
        if (p->bound_sign[k] * (*z - s->limit[k]) < point->gap[k]) *z = s->limit[k] + p->bound_sign[k] * point->gap[k];
    }
    for (int k = 0; k < s->bounds; k++) {
        point->gap[k] = larger_of(point->gap[k], p->bound_sign[k] * (point->z[p->bound_variable[k]] - s->limit[k]));
    }
}

static void push_inside(const struct solver *s, struct point *point, double push) {
    for (int k = 0; k < s->bounds; k++) point->gap[k] = push * smaller_of(1.0, width_at_bound(s, k));
    open_gaps(s, point);
}

/* The reciprocal of the multiple of `step` that reaches a bound. */
static double closing_rate(const struct solver *s, const double *gap, const double *step) {
    const struct problem *p = s->problem;
    double rate = 0.0;
    for (int k = 0; k < s->bounds; k++) rate = larger_of(rate, -p->bound_sign[k] * step[p->bound_variable[k]] / gap[k]);
    return rate;
}

/* trial = point + alpha * step, with the whole dual step for mu. Returns the largest relative change in z. */
static double move_to_trial(struct solver *s, const double *step, double alpha) {
    const struct problem *p = s->problem;
    const struct point *point = &s->point;
    struct point *trial = &s->trial;
    double change = 0.0;
    for (int j = 0; j < s->n + s->m; j++) trial->z[j] = point->z[j] + alpha * step[j];
    for (int j = 0; j < s->n; j++) change = larger_of(change, fabs(alpha * step[j]) / (1.0 + fabs(point->z[j])));
    for (int k = 0; k < s->bounds; k++) {
        const int j = p->bound_variable[k], sign = p->bound_sign[k];
        const double measured = sign * (trial->z[j] - s->limit[k]);
        double gap = larger_of(point->gap[k] + alpha * sign * step[j], SMALLEST_GAP);
        if (gap < NEAR_BOUND * fabs(s->limit[k]) || measured <= 0.0) {
            trial->z[j] = s->limit[k] + sign * gap;
        } else {
            gap = measured;
        }
        const double central = s->tau / gap, mu = point->mu[k] + s->dual_length * s->mu_step[k];
        trial->gap[k] = gap;
        trial->mu[k] = smaller_of(larger_of(mu, central / MULTIPLIER_SPREAD), central * MULTIPLIER_SPREAD);
    }
    return change;
}

/* ==== The line search ====
 *
 * With a small w, phi alone admits only short steps along a curved row. So Armijo's rule on phi is relaxed by a filter
 * (Waechter and Biegler 2006), and second-order corrections follow a step that is refused. */

static const double ARMIJO = 1e-4, FILTER_MARGIN = 1e-5;
static const double MERIT_ROUNDING = 10 * DBL_EPSILON;
static const double TINY_CHANGE = 1e-11;    /* a full step this short is taken, since noise hides its gain */
static const double RESIDUAL_GROWTH = 3.0;  /* in one relaxed step */
static const double RESIDUAL_RANGE = 1e4;   /* above and below the first residual: too infeasible, nearly feasible */
static const double RESIDUAL_PRICE = 100.0; /* times the largest multiplier, at most, for each unit of residual */
static const double GAP_MARGIN = 0.01;      /* the share of a gap that a step leaves */
enum { MOST_TRIALS = 30, MOST_CORRECTIONS = 3 };
enum verdict { STEP_REFUSED, STEP_DESCENDS, STEP_PASSES_FILTER };

static struct merit merit_of(const struct solver *s, const struct point *point) {
    struct merit merit = {0.0, 0.0, 0.0, 0.0};
    double product = 1.0; /* of gaps, which saves most of the logarithms */
    for (int k = 0; k < s->bounds; k++) {
        product *= point->gap[k];
        merit.barrier += s->damping[k] * point->gap[k];
        if (product < SMALLEST_GAP || product > 1.0 / SMALLEST_GAP || k + 1 == s->bounds) {
            merit.barrier -= log(product);
            product = 1.0;
        }
    }
    for (int i = 0; i < s->m; i++) {
        const double shifted = point->c[i] + s->w * s->reference[i];
        merit.phi += shifted * shifted;
        merit.cost += point->y[i] * point->y[i];
        merit.residual += fabs(shifted - s->w * point->y[i]);
    }
    merit.phi = point->f + s->tau * merit.barrier + merit.phi / (2 * s->w);
    merit.cost = point->f + s->tau * merit.barrier + merit.cost * s->w / 2;
    return merit;
}

/* The slopes of phi and of the cost along the step. Returns whether phi falls. */
static int measure_slopes(struct solver *s) {
    const struct problem *p = s->problem;
    double shared = 0.0;
    for (int j = 0; j < s->n; j++) shared += s->gradient[j] * s->step[j];
    for (int k = 0; k < s->bounds; k++) {
        shared += s->tau * (s->damping[k] - 1.0 / s->point.gap[k]) * p->bound_sign[k] * s->step[p->bound_variable[k]];
    }
    fill_vector(s->row_change, s->m, 0.0);
    for (int e = p->hessian_entries; e < p->entries; e++) {
        s->row_change[p->row[e] - s->n] += s->value[e] * s->step[p->column[e]];
    }
    s->slope = s->cost_slope = shared;
    for (int i = 0; i < s->m; i++) {
        s->slope += (s->point.c[i] / s->w + s->reference[i]) * s->row_change[i];
        s->cost_slope += s->w * s->point.y[i] * s->step[s->n + i];
    }
    return s->slope < 0.0;
}

/* Lets each slack that is well inside its bounds follow its row, so that an inactive row shortens no step. */
static void fit_slacks(struct solver *s) {
    const struct problem *p = s->problem;
    struct point *trial = &s->trial;
    for (int k = s->bounds - 1; k >= 0 && (int)p->bound_variable[k] >= p->free; k--) {
        const int j = p->bound_variable[k], i = row_of_slack(p, j), last = k;
        const double residual = trial->c[i] + s->w * (s->reference[i] - trial->y[i]);
        if (k > 0 && (int)p->bound_variable[k - 1] == j) k--;
        if (fabs(residual) < smaller_of(trial->gap[k], trial->gap[last]) / 2) {
            trial->z[j] += residual;
            trial->c[i] -= residual;
            for (int side = k; side <= last; side++) trial->gap[side] += p->bound_sign[side] * residual;
        }
    }
}

static int improves_on(double cost, double residual, struct merit there) {
    const double margin = FILTER_MARGIN * residual;
    return there.residual < residual - margin || there.cost <= cost - margin + MERIT_ROUNDING * fabs(cost);
}

static enum verdict judge_trial(const struct solver *s, struct merit here, struct merit there, double alpha) {
    const double most = smaller_of(RESIDUAL_GROWTH * larger_of(here.residual, 1.0), RESIDUAL_RANGE * s->first_residual);
    int passes = there.residual <= most;
    for (int k = 0; k < s->filtered && k < FILTER_SIZE; k++) {
        passes &= improves_on(s->filter[k].cost + s->tau * s->filter[k].barrier, s->filter[k].residual, there);
    }
    if (passes) {
        const double fall = larger_of(-s->cost_slope, 0.0);
        const double rise = there.cost - here.cost - MERIT_ROUNDING * fabs(here.cost);
        const double price = RESIDUAL_PRICE * larger_of(1.0, largest_entry(s->trial.y, s->m));
        /* Near feasibility, a step that promises a lower cost has to deliver it. */
        if (here.residual <= s->first_residual / RESIDUAL_RANGE && alpha * fall * fall > here.residual) {
            if (rise <= -ARMIJO * alpha * fall) return STEP_DESCENDS;
        } else if (improves_on(here.cost, here.residual, there) && rise <= price * here.residual) {
            return STEP_PASSES_FILTER;
        }
    }
    const double wanted = here.phi + ARMIJO * alpha * smaller_of(s->slope, 0.0) + MERIT_ROUNDING * fabs(here.phi);
    return there.phi <= wanted ? STEP_DESCENDS : STEP_REFUSED;
}

/* Takes back the curvature of the rows, on the factorisation at hand. */
static enum verdict correct_trial(struct solver *s, struct merit here, double residual) {
    copy_vector(s->step, s->n + s->m, s->corrected);
    fill_vector(s->right, s->n, 0.0);
    for (int count = 0; count < MOST_CORRECTIONS && residual > FILTER_MARGIN * here.residual; count++) {
        for (int i = 0; i < s->m; i++) {
            const double curvature = s->trial.c[i] - s->point.c[i] - s->row_change[i];
            s->right[s->n + i] = s->w * (s->corrected[s->n + i] - s->step[s->n + i]) - curvature;
        }
        if (!solve_system(s, s->correction)) break;
        const double share = 1.0 / larger_of(1.0, closing_rate(s, s->trial.gap, s->correction) / (1.0 - GAP_MARGIN));
        for (int j = 0; j < s->n + s->m; j++) s->corrected[j] += share * s->correction[j];
        move_to_trial(s, s->corrected, 1.0);
        if (!evaluate_point(s, &s->trial, 0)) break;
        fit_slacks(s);
        const struct merit there = merit_of(s, &s->trial);
        const enum verdict verdict = judge_trial(s, here, there, 1.0);
        if (verdict != STEP_REFUSED || there.residual > GAIN * residual) return verdict;
        residual = there.residual;
    }
    return STEP_REFUSED;
}

/* Returns the share of the step that leads to an acceptable trial point, which is then differentiated; or zero. */
static double search_line(struct solver *s) {
    struct merit here = merit_of(s, &s->point);
    double alpha = 1.0;
    if (s->first_residual == 0.0) s->first_residual = larger_of(1.0, here.residual);
    for (int trials = 0; trials < MOST_TRIALS; trials++, alpha /= 2) {
        const double change = move_to_trial(s, s->step, alpha);
        if (trials > 0 && change <= MERIT_ROUNDING) break;
        if (!evaluate_point(s, &s->trial, 0)) {
            s->met_undefined = 1;
            continue;
        }
        fit_slacks(s);
        const struct merit there = merit_of(s, &s->trial);
        enum verdict verdict =
            trials == 0 && change <= TINY_CHANGE ? STEP_DESCENDS : judge_trial(s, here, there, alpha);
        if (verdict == STEP_REFUSED && trials == 0 && s->m > 0) verdict = correct_trial(s, here, there.residual);
        if (verdict == STEP_REFUSED) continue;
        if (evaluate_point(s, &s->trial, 1)) {
            here.cost -= s->tau * here.barrier; /* so that the entry holds for any tau */
            if (verdict == STEP_PASSES_FILTER) s->filter[s->filtered++ % FILTER_SIZE] = here;
            return alpha;
        }
        s->met_undefined = 1;
        evaluate_point(s, &s->point, 1);
    }
    return 0.0;
}

/* ==== A step with the barrier ==== */

static const double FIRST_TAU = 0.1, LARGEST_TAU = 100.0;
static const double FINAL_TAU = 0.1;    /* of the tolerance */
static const double TAU_RISE = 10.0;    /* in one step, at most */
static const double GAIN_SHARE = 0.1;   /* of what is still to be gained, for each bound, which tau stays above */
static const double PHI_SOLVED = 100.0; /* times tau */
static const double DAMPED_GAP = 1e4;   /* this far beyond its first gap, a bound's damping cancels its barrier */
static const double LARGE_BIAS = 0.1;   /* of a residual */
static const double BLOCKED_STEP = 0.03, SHORT_STEP = 0.1, LONG_STEP = 0.9;
static const double OVERLONG_STEP = 30.0; /* times the variables' sizes and the violation */
static const double PROXIMAL_FACTOR = 10.0;
enum { MOST_RETRIES = 6 };

/* How much to take of a step that closes gaps at this rate. A short one that came close to its bound would jam. */
static double damped_length(double rate, double tau) {
    const double reach = 1.0 / larger_of(rate, DBL_EPSILON);
    const double least_margin = larger_of(smaller_of(GAP_MARGIN, tau), NOISE); /* or convergence would be linear */
    const double margin = larger_of(least_margin, 2 * GAP_MARGIN * (1.0 - reach));
    return smaller_of(1.0, reach * (1.0 - margin));
}

/* The Newton step towards gap * mu = tau that anticipates this share of the last step's second-order term. */
static int aim_at_tau(struct solver *s, double second_order) {
    const struct problem *p = s->problem;
    const struct point *point = &s->point;
    double dual_rate = 0.0, total = 0.0;
    for (int j = 0; j < s->n; j++) s->right[j] = -s->lagrangian[j];
    for (int i = 0; i < s->m; i++) s->right[s->n + i] = s->w * (point->y[i] - s->reference[i]) - point->c[i];
    for (int k = 0; k < s->bounds; k++) {
        const int j = p->bound_variable[k], sign = p->bound_sign[k];
        s->product_target[k] = second_order ? s->tau - second_order * sign * s->step[j] * s->mu_step[k] : s->tau;
        s->right[j] += sign * (s->product_target[k] / point->gap[k] - s->tau * s->damping[k]);
    }
    if (!solve_system(s, s->step)) return 0;
    for (int k = 0; k < s->bounds; k++) {
        const double gap_step = p->bound_sign[k] * s->step[p->bound_variable[k]];
        s->mu_step[k] = (s->product_target[k] - point->mu[k] * gap_step) / point->gap[k] - point->mu[k];
        dual_rate = larger_of(dual_rate, -s->mu_step[k] / point->mu[k]);
    }
    s->primal_length = damped_length(closing_rate(s, point->gap, s->step), s->tau);
    s->dual_length = damped_length(dual_rate, s->tau);
    for (int k = 0; k < s->bounds; k++) {
        const double gap = point->gap[k] + s->primal_length * p->bound_sign[k] * s->step[p->bound_variable[k]];
        total += gap * (point->mu[k] + s->dual_length * s->mu_step[k]);
    }
    s->mean_product = total / larger_of(1.0, s->bounds);
    return 1;
}

/* After the predictor. tau falls as far as that shows to be possible (Mehrotra 1992). Gaps that close too early jam
 * later steps, so tau also stays level with the gain that the bounds keep the predictor from making. */
static double choose_tau(const struct solver *s, double last_tau) {
    double product = 0.0, of_rows = 0.0, of_objective = 0.0;
    for (int k = 0; k < s->bounds; k++) product += s->point.gap[k] * s->point.mu[k] / s->bounds;
    for (int i = 0; i < s->m; i++) of_rows += (s->point.y[i] + s->step[s->n + i]) * s->right[s->n + i];
    for (int j = 0; j < s->n; j++) of_objective += s->step[j] * s->lagrangian[j];
    const double ratio = smaller_of(1.0, s->mean_product / product);
    const double fall = smaller_of(last_tau, product * ratio * ratio * ratio);
    const double blocked_gain = (1.0 - s->primal_length) * (fabs(of_rows) + fabs(of_objective)) / s->bounds;
    const double highest = smaller_of(LARGEST_TAU, TAU_RISE * larger_of(last_tau, product));
    const double rise = smaller_of(highest, GAIN_SHARE * blocked_gain);
    return larger_of(s->tau, larger_of(fall, rise));
}

static int shorten_to_bounds(struct solver *s) {
    for (int j = 0; j < s->n + s->m; j++) s->step[j] *= s->primal_length;
    return measure_slopes(s);
}

/* A predictor at the least tau that is allowed, and then a corrector if that helps. */
static int find_direction(struct solver *s, double least_tau, double last_tau) {
    s->tau = least_tau;
    if (!aim_at_tau(s, 0.0)) return 0;
    s->bias = 0.0;
    for (int i = 0; i < s->m; i++) {
        s->bias = larger_of(s->bias, s->w * fabs(s->point.y[i] + s->step[s->n + i] - s->reference[i]));
    }
    s->bias = s->errors.primal ? smaller_of(1.0, s->bias / s->errors.primal) : 0.0;
    const double reach = smaller_of(s->primal_length, s->dual_length);
    if (s->bounds > 0) s->tau = choose_tau(s, last_tau);
    if (s->tau > least_tau || reach < LONG_STEP) {
        /* After a short predictor its second-order term says little. Only the plain step is certain to descend. */
        if (!aim_at_tau(s, reach > SHORT_STEP ? 1.0 : reach)) return 0;
        if (smaller_of(s->primal_length, s->dual_length) >= reach / 2 && shorten_to_bounds(s)) return 1;
        if (!aim_at_tau(s, 0.0)) return 0;
    }
    shorten_to_bounds(s);
    return 1;
}

/* The projection leaves no curvature where there was a negative one, and the step may have gone that way. */
static int is_overlong(const struct solver *s) {
    double longest = 0.0;
    for (int j = 0; j < s->n; j++) longest = larger_of(longest, fabs(s->step[j]) / size_of_variable(s, j));
    return longest > OVERLONG_STEP * larger_of(1.0, s->errors.primal);
}

/* A step leaves w (y - y_ref) of the linearised rows. If that bias is much of the violation, the objective is buying
 * infeasibility, and w falls. If the bounds block the step although the bias is slight, w rises and the rows yield. */
static void steer_penalty(struct solver *s, int has_gained) {
    const int is_biased = s->bias > LARGE_BIAS && s->errors.rows_error > FINAL_TAU * s->call->tolerance;
    if (s->primal_length < BLOCKED_STEP) {
        if (!is_biased && s->w < LOOSE) s->w = smaller_of(LOOSE, FAST_GROWTH * s->w);
    } else if (is_biased || has_gained) {
        if (is_biased) s->w = larger_of(TIGHTEST, s->w / FAST_GROWTH);
        copy_vector(s->point.y, s->m, s->reference);
    }
    if (s->m > 0 && (is_biased || s->primal_length < BLOCKED_STEP)) s->filtered = 0;
}

static double final_tau(const struct solver *s) {
    return FINAL_TAU * s->call->tolerance * smaller_of(1.0, s->errors.product_size);
}

/* Returns the share of the Newton step that was taken, which is zero if no better point was found. */
static double step_with_barrier(struct solver *s) {
    const double last_tau = s->tau;
    const int has_gained = s->errors.scaled <= GAIN * s->lowest_error;
    /* While the error does not fall, tau is held until its phi is minimised. */
    const int may_fall = has_gained || s->errors.barrier <= PHI_SOLVED * last_tau;
    const double least_tau = may_fall ? smaller_of(last_tau, final_tau(s)) : last_tau;
    if (s->lowest_error < INFINITY) steer_penalty(s, has_gained);
    if (may_fall) s->lowest_error = smaller_of(s->lowest_error, s->errors.scaled);
    s->extra_regularisation = 0.0;
    s->met_undefined = 0;
    for (int retries = 0; retries < MOST_RETRIES; retries++) {
        load_hessian(s);
        if (!factorise_convex(s)) break;
        int is_found = find_direction(s, least_tau, last_tau);
        if (is_found && s->theta > 0.0 && is_overlong(s)) {
            is_found = convexify_by_shift(s) && find_direction(s, least_tau, last_tau);
        }
        if (!is_found && raise_regularisation(s)) continue;
        const double alpha = is_found ? search_line(s) : 0.0;
        if (alpha > 0.0) {
            /* The proximal shift grows after short steps, like a shrinking trust region. */
            if (alpha < SHORT_STEP) s->proximal = larger_of(FIRST_SHIFT, PROXIMAL_FACTOR * s->proximal);
            if (alpha == 1.0) s->proximal = s->proximal > NOISE ? s->proximal / PROXIMAL_FACTOR : 0.0;
            if (s->rho * largest_entry(s->step, s->n) > LARGE_BIAS * s->errors.dual) {
                s->rho = larger_of(TIGHTEST, s->rho / FAST_GROWTH);
            }
            accept_trial(s);
            return alpha * s->primal_length;
        }
        s->proximal = larger_of(FIRST_SHIFT, FAST_GROWTH * s->shift);
        evaluate_point(s, &s->point, 1);
    }
    return 0.0;
}

static void begin_barrier(struct solver *s, double tau, double w) {
    for (int k = 0; k < s->bounds; k++) s->damping[k] = 1.0 / (s->point.gap[k] + DAMPED_GAP);
    s->tau = tau;
    s->w = w;
    s->rho = TIGHT;
    s->lowest_error = INFINITY;
    s->last_theta = THETA_DECAY;
    s->last_shift = s->proximal = s->first_residual = s->bias = 0.0;
    s->filtered = s->is_convex = 0;
}

/* ==== A step without a barrier, for a start that is near a solution ====
 *
 * The bounds that seem active are held, and the others are left out. On the way from the iterate to the end of the
 * step, a gap or a multiplier may reach zero. That bound is then exchanged, and the way goes on towards the new end,
 * until the step solves the quadratic subproblem with its bounds exactly. This is a parametric active-set method. */

static const double SIGN_TOLERANCE = 1e-11;  /* by which a gap or a multiplier may be negative */
static const double NEGLIGIBLE_ERROR = 0.01; /* of the tolerance */
enum { MOST_EXCHANGES = 48 };

static void hold_bound(struct solver *s, int k, int is_held) {
    const int j = s->problem->bound_variable[k];
    s->is_active[k] = s->held[j] = is_held;
    if (is_held) s->step[j] = -s->problem->bound_sign[k] * s->point.gap[k];
}

/* What may not be negative after the step: the multiplier of a bound that is held, or the gap of one that is not. */
static double room_at_bound(const struct solver *s, int k) {
    const int j = s->problem->bound_variable[k], sign = s->problem->bound_sign[k];
    return s->is_active[k] ? -sign * s->residual[j] : s->point.gap[k] + sign * s->step[j];
}

/* Moves `room` towards that after the step. Returns the bound at which it runs out, or -1 if there is none. */
static int first_blocking_bound(struct solver *s) {
    double *room = s->room, share = INFINITY;
    int blocking = -1;
    for (int k = 0; k < s->bounds; k++) {
        const double end = room_at_bound(s, k);
        if (end < -SIGN_TOLERANCE && room[k] / (room[k] - end) < share) {
            share = room[k] / (room[k] - end);
            blocking = k;
        }
    }
    for (int k = 0; blocking >= 0 && k < s->bounds; k++) {
        room[k] = larger_of(0.0, room[k] + share * (room_at_bound(s, k) - room[k]));
    }
    return blocking;
}

static int solve_subproblem(struct solver *s, int keeps_matrix) {
    for (int j = 0; j < s->n; j++) s->right[j] = -s->lagrangian[j];
    for (int i = 0; i < s->m; i++) s->right[s->n + i] = -s->point.c[i];
    fill_vector(s->held, s->n + s->m, 0.0);
    fill_vector(s->step, s->n + s->m, 0.0);
    for (int k = 0; k < s->bounds; k++) {
        if (!keeps_matrix) s->is_active[k] = s->point.gap[k] < smaller_of(s->point.mu[k], COLD_PUSH);
        if (s->is_active[k]) hold_bound(s, k, 1);
        s->room[k] = s->is_active[k] ? s->point.mu[k] : s->point.gap[k];
    }
    if (!keeps_matrix) {
        load_hessian(s);
        load_diagonal(s, 0.0);
        if (factorise_matrix(s) != INERTIA_CONVEX) return 0;
    }
    copy_vector(s->right, s->n + s->m, s->residual);
    if (largest_entry(s->step, s->n) > 2 * WARM_PUSH) load_residual(s, s->step);
    /* A step is accurate enough if it leaves far less than the tolerance. */
    double size = NEGLIGIBLE_ERROR * s->call->tolerance / ACCURACY;
    for (int exchanges = 0; exchanges < MOST_EXCHANGES; exchanges++) {
        size = larger_of(size, residual_norm(s));
        if (!refine_solution(s, s->step, size)) return 0;
        const int k = first_blocking_bound(s);
        if (k < 0) return 1;
        hold_bound(s, k, !s->is_active[k]);
        if (s->is_active[k]) load_residual(s, s->step);
        if (refactorise_from(s, s->problem->bound_variable[k]) != INERTIA_CONVEX) return 0;
    }
    return 0;
}

static int step_without_barrier(struct solver *s) {
    const struct problem *p = s->problem;
    /* The last matrix differs from this one by about the last step, and leaves that share of the error. */
    const int keeps_matrix = s->is_convex && largest_entry(s->step, s->n) * s->errors.scaled <= s->call->tolerance;
    s->is_convex = solve_subproblem(s, keeps_matrix);
    if (!s->is_convex) return 0;
    for (int j = 0; j < s->n + s->m; j++) s->trial.z[j] = s->point.z[j] + s->step[j];
    for (int k = 0; k < s->bounds; k++) {
        s->trial.mu[k] = s->is_active[k] ? larger_of(0.0, room_at_bound(s, k)) : 0.0;
        if (s->is_active[k]) s->trial.z[p->bound_variable[k]] = s->limit[k];
    }
    push_inside(s, &s->trial, WARM_PUSH);
    if (!evaluate_point(s, &s->trial, 1)) return 0;
    accept_trial(s);
    return 1;
}

/* ==== The start ==== */

static const double NEARLY_FEASIBLE = 0.3;
static const double NEARLY_STATIONARY = 0.1; /* relative to the gradient */
static const double HUGE_MULTIPLIER = 1e3;   /* an estimate above this is dropped */
static const double START_SHARE = 1e-2;      /* of the square of its error, which is the tau of a warm start */
static const double LARGEST_CENTRING = 0.25; /* of the distance between two bounds */

/* Puts the iterate this far inside the bounds, with each slack at its row. Returns whether the model is defined. */
static int place_iterate(struct solver *s, const double *z, double push) {
    const struct problem *p = s->problem;
    struct point *point = &s->point;
    copy_vector(z, p->free, point->z);
    fill_vector(point->z + p->free, s->n - p->free + s->m, 0.0);
    fill_vector(point->mu, s->bounds, 0.0);
    push_inside(s, point, push);
    const int is_defined = evaluate_point(s, point, 1);
    for (int j = p->free; is_defined && j < s->n; j++) point->z[j] = s->columns[column_of_row(p, j)] / p->scale[j];
    push_inside(s, point, push);
    for (int j = p->free; j < s->n; j++) {
        point->c[row_of_slack(p, j)] = s->columns[column_of_row(p, j)] / p->scale[j] - point->z[j];
    }
    return is_defined;
}

/* Sets y by least squares, given mu. The diagonal has the reciprocal of each variable's weight. */
static int fit_row_multipliers(struct solver *s) {
    const struct problem *p = s->problem;
    fill_vector(s->value, p->hessian_entries, 0.0);
    s->has_hessian = 0;
    fill_vector(s->held, s->n + s->m, 0.0);
    fill_vector(s->diagonal + s->n, s->m, -TIGHT);
    fill_vector(s->right + s->n, s->m, 0.0);
    for (int j = 0; j < s->n; j++) s->right[j] = -s->gradient[j];
    for (int k = 0; k < s->bounds; k++) s->right[p->bound_variable[k]] += p->bound_sign[k] * s->point.mu[k];
    if (s->m > 0 && (factorise_matrix(s) != INERTIA_CONVEX || !solve_system(s, s->step))) return 0;
    copy_vector(s->step + s->n, s->m, s->point.y);
    return 1;
}

/* Gives each near bound the part of the Lagrangian's gradient that presses against it. */
static void fit_bound_multipliers(struct solver *s) {
    const struct problem *p = s->problem;
    load_lagrangian(s);
    for (int k = 0; k < s->bounds; k++) {
        const int is_near = s->point.gap[k] < smaller_of(1.0, width_at_bound(s, k) / 2);
        s->point.mu[k] = is_near ? larger_of(0.0, p->bound_sign[k] * s->lagrangian[p->bound_variable[k]]) : 0.0;
    }
}

static int takes_given_multipliers(struct solver *s) {
    const struct problem *p = s->problem;
    const double *lam_x = s->call->lam_x0, *lam_g = s->call->lam_g0;
    for (int i = 0; lam_g && i < s->m; i++) {
        s->point.y[i] = lam_g[p->origin[s->n + i] - p->nx] * p->objective_scale / p->scale[s->n + i];
    }
    const int are_given = (lam_g && largest_entry(lam_g, p->ng) > 0.0) || (lam_x && largest_entry(lam_x, p->nx) > 0.0);
    /* Multipliers so large that the gradient is lost beside them say nothing. */
    return are_given && largest_entry(s->point.y, s->m) * NOISE <= larger_of(1.0, largest_entry(s->gradient, s->n));
}

/* Keeps the guess as it is, if multipliers came with it or it is nearly optimal. */
static int start_warm(struct solver *s) {
    if (!place_iterate(s, s->start, WARM_PUSH)) return 0;
    if (takes_given_multipliers(s)) {
        fit_bound_multipliers(s);
        return 1;
    }
    /* A variable near a bound counts for little, since that bound can take what is left of its gradient. */
    fill_vector(s->diagonal, s->n, 1.0);
    for (int k = 0; k < s->bounds; k++) s->diagonal[s->problem->bound_variable[k]] += pow(s->point.gap[k], -2);
    if (largest_entry(s->point.c, s->m) > NEARLY_FEASIBLE || !fit_row_multipliers(s)) return 0;
    fit_bound_multipliers(s);
    const double wanted = NEARLY_STATIONARY * smaller_of(largest_entry(s->gradient, s->n), 1.0);
    return measure_scaled_errors(s) <= larger_of(wanted, s->call->tolerance);
}

/* Gives each bound the multiplier product / gap, up to the largest, fits y to those, and begins the barrier. */
static void renew_multipliers(struct solver *s, double product, double largest, double tau, double w) {
    for (int k = 0; k < s->bounds; k++) s->point.mu[k] = smaller_of(largest, product / s->point.gap[k]);
    fill_vector(s->diagonal, s->n, 1.0);
    if (!fit_row_multipliers(s) || largest_entry(s->point.y, s->m) > HUGE_MULTIPLIER)
        fill_vector(s->point.y, s->m, 0.0);
    fill_vector(s->reference, s->m, 0.0);
    begin_barrier(s, tau, w);
}

/* Returns whether the model is defined at z, or as near to it as the bounds ask. */
static int start_cold(struct solver *s, const double *z) {
    double push = COLD_PUSH;
    while (!place_iterate(s, z, push)) {
        push *= push;
        if (push < WARM_PUSH) return 0;
    }
    renew_multipliers(s, 1.0, 1.0, FIRST_TAU, TIGHT);
    return 1;
}

/* Moves an iterate that may lie on its bounds to the tau that its error deserves, by the smaller of gap and mu. */
static void start_barrier_warm(struct solver *s) {
    const double error = s->errors.scaled;
    const double tau = larger_of(final_tau(s), smaller_of(FIRST_TAU, START_SHARE * error * error));
    copy_point(s, &s->point, &s->trial);
    for (int k = 0; k < s->bounds; k++) {
        const double most = smaller_of(sqrt(tau), LARGEST_CENTRING * width_at_bound(s, k));
        s->trial.gap[k] = s->point.mu[k] * most > tau ? tau / s->point.mu[k] : most;
    }
    open_gaps(s, &s->trial);
    if (evaluate_point(s, &s->trial, 1)) {
        accept_trial(s);
    } else {
        evaluate_point(s, &s->point, 1);
    }
    for (int k = 0; k < s->bounds; k++) s->point.mu[k] = larger_of(s->point.mu[k], tau / s->point.gap[k]);
    copy_vector(s->point.y, s->m, s->reference);
    begin_barrier(s, tau, TIGHT);
}

/* ==== The loop ==== */

static const double FLAT_CURVATURE = 1e-5; /* relative; it cannot be told from that of a degenerate minimum */
static const double SLIGHT_FALL = 1e-6;    /* of the objective, relative to its size */
static const double EXPLODED = 1e5;        /* the mean multiplier, where it is far larger than any gradient */
static const double DIVERGED = 1e20;
static const double ROWS_GAIN = 0.1; /* of the lowest violation */
enum { PATIENCE = 25, FUTILE_STEPS = 7, MOST_RENEWALS = 3 };

/* The lowest values so far, and counts of steps since they fell. */
struct progress {
    double error, scaled, primal, f;
    int idle, futile;
};

static const struct progress NO_PROGRESS = {DBL_MAX, DBL_MAX, DBL_MAX, DBL_MAX, 0, 0};

static int has_fallen(double *lowest, double value, double needed) {
    if (value < needed) *lowest = value;
    return value < needed;
}

/* After a step of this length. Returns whether further ones seem to be in vain. */
static int is_stuck_after(const struct solver *s, struct progress *progress, double length) {
    const struct errors *errors = &s->errors;
    const int is_feasible = errors->violation <= s->call->tolerance;
    const int is_futile = length * (1.0 - s->bias) < BLOCKED_STEP || errors->mean_multiplier > EXPLODED;
    const int rows_gain = has_fallen(&progress->primal, errors->primal, GAIN * progress->primal);
    int gains = rows_gain;
    gains += has_fallen(&progress->error, errors->error, progress->error / 2);
    gains += has_fallen(&progress->scaled, errors->scaled, GAIN * progress->scaled);
    gains += has_fallen(&progress->f, s->point.f, progress->f - SLIGHT_FALL * errors->objective_size);
    progress->idle = gains ? 0 : progress->idle + 1;
    if (rows_gain || is_feasible) {
        progress->futile = 0;
    } else if (is_futile) {
        progress->futile++;
    } else if (progress->futile > 0) {
        progress->futile--;
    }
    return length == 0.0 || progress->idle >= PATIENCE || progress->futile >= FUTILE_STEPS;
}

static int is_stationary(struct solver *s) {
    /* Where the objective is flat, a feasible point needs no multipliers. */
    if (s->errors.violation <= s->call->tolerance && largest_entry(s->gradient, s->n) == 0.0) {
        fill_vector(s->point.y, s->m, 0.0);
        fill_vector(s->point.mu, s->bounds, 0.0);
        s->has_hessian = s->is_convex = 0;
        return 1;
    }
    return s->errors.error <= s->call->tolerance;
}

static int may_be_saddle(struct solver *s) {
    if (s->is_convex) return 0;
    load_hessian(s);
    set_theta(s, 0.0);
    const double curvature = largest_entry(s->value, s->problem->hessian_entries);
    return curvature > 0.0 && !is_convex_with(s, FLAT_CURVATURE * larger_of(curvature, FLAT_CURVATURE));
}

/* Steps with H~ lead away from a saddle, once they are not exactly on it. No two variables move alike. */
static int step_off_saddle(struct solver *s) {
    for (int j = 0; j < s->n; j++) {
        const double share = 0.5 + fmod((j + 1) * sqrt(2.0), 1.0);
        s->corrected[j] = s->point.z[j] + share * COLD_PUSH;
    }
    return start_cold(s, s->corrected);
}

/* Newton's steps, while they lower the error. If they fail, the barrier takes over from the best of their iterates. */
static void take_steps_without_barrier(struct solver *s) {
    struct call *call = s->call;
    double lowest_error = INFINITY, lowest_primal = INFINITY;
    while (!is_stationary(s)) {
        /* A step that changes the multipliers much may raise the error once, although it does the rows good. */
        const int rows_gain = s->errors.primal < ROWS_GAIN * lowest_primal;
        const int is_best = has_fallen(&lowest_error, s->errors.scaled, GAIN * lowest_error);
        const int is_last = call->iterations == call->max_iterations;
        lowest_primal = smaller_of(lowest_primal, s->errors.primal);
        if (is_last && (is_best || rows_gain || call->wants_last_iterate)) return;
        if (is_best) copy_point(s, &s->point, &s->best);
        if (!(is_best || rows_gain) || !step_without_barrier(s)) {
            return_to_best(s);
            keep_if_best(s);
            start_barrier_warm(s);
            measure_errors(s, 0);
            return;
        }
        call->iterations++;
        measure_errors(s, call->iterations < call->max_iterations);
    }
}

/* Returns whether the model is defined at the guess. If so, the iterate has been measured. */
static int begin_steps(struct solver *s) {
    fill_vector(s->reference, s->m, 0.0);
    s->w = s->rho = TIGHT;
    const int is_warm = start_warm(s);
    if (!is_warm && !start_cold(s, s->start)) return 0;
    if (is_warm) copy_vector(s->point.y, s->m, s->reference);
    copy_vector(s->point.z, s->n, s->start);
    load_hessian(s);
    s->first_terms = objective_terms(s);
    copy_point(s, &s->point, &s->best);
    s->best_errors.violation = INFINITY;
    measure_errors(s, is_warm && s->call->max_iterations > 0);
    if (is_warm) take_steps_without_barrier(s);
    return 1;
}

static enum solve_status take_steps(struct solver *s) {
    struct progress progress = NO_PROGRESS;
    double saddle = INFINITY; /* f at the last one */
    int renewals = 0;
    for (;;) {
        keep_if_best(s);
        if (is_stationary(s)) {
            /* If stepping off a point has led to nothing lower, it only looked like a saddle. */
            if (s->point.f >= saddle - SLIGHT_FALL * s->errors.objective_size || !may_be_saddle(s)) return IS_SOLVED;
            saddle = s->point.f;
            progress = NO_PROGRESS;
            if (!step_off_saddle(s)) return BAD_MODEL_VALUE;
            measure_errors(s, 0);
        }
        if (s->call->iterations >= s->call->max_iterations) return AT_ITERATION_LIMIT;
        s->call->iterations++;
        const double length = step_with_barrier(s);
        measure_errors(s, 0);
        if (largest_entry(s->point.z, s->n) > DIVERGED) return HAS_STALLED;
        const int is_stuck = is_stuck_after(s, &progress, length);
        if (is_stuck) {
            s->least_terms = s->first_terms; /* on a plateau, the objective has no terms of its own to go by */
            measure_errors(s, 0);
        }
        if (s->errors.error <= s->call->tolerance) continue;
        /* Linearised rows that contradict each other make huge multipliers, and dependent rows keep them. */
        const int is_contradicted =
            s->bias > LARGE_BIAS && s->errors.mean_multiplier > EXPLODED && s->errors.violation > s->call->tolerance;
        if ((is_stuck || is_contradicted) && renewals < MOST_RENEWALS) {
            const double tau = smaller_of(FIRST_TAU, larger_of(s->tau, s->errors.primal));
            renewals++;
            progress = NO_PROGRESS;
            keep_if_best(s);
            renew_multipliers(s, tau, HUGE_MULTIPLIER, tau, smaller_of(1.0, larger_of(TIGHT, s->errors.primal)));
            measure_errors(s, 0);
        } else if (is_stuck) {
            keep_if_best(s);
            return s->met_undefined ? BAD_MODEL_VALUE : HAS_STALLED;
        }
    }
}

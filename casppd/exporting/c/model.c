/* Evaluating the model stage by stage, and bringing it into the solver's scaling. */

/* For a function with one input and one output. If it fails, its output is NaN. */
static void call_casadi(casadi_function function, struct memory memory, const double *in, double *out, int outputs) {
    const double *arg[CASADI_POINTERS];
    double *res[CASADI_POINTERS];
    arg[0] = in;
    res[0] = out;
    if (function(arg, res, memory.integer, memory.real, 0)) fill_vector(out, outputs, NAN);
}

static void gather_inputs(struct solver *s, const struct stage *stage, int copy, int with_weights) {
    const table_index *input = stage->input + copy * stage->inputs;
    const table_index *output = stage->output + copy * stage->outputs;
    double *weights = s->stage_in + stage->inputs + stage->constants;
    for (int k = 0; k < stage->inputs; k++) s->stage_in[k] = s->columns[input[k]];
    copy_vector(stage->constant + copy * stage->constants, stage->constants, s->stage_in + stage->inputs);
    for (int k = 0; with_weights && k < stage->outputs; k++) weights[k] = s->weights[output[k]];
}

static void scatter_outputs(const double *from, const table_index *place, int count, double *to) {
    for (int k = 0; k < count; k++) to[place[k]] += from[k];
}

static void run_stage(struct solver *s, const struct stage *stage, int with_slopes) {
    const int outputs = stage->outputs, slopes = with_slopes ? stage->slopes : 0;
    if (!stage->values) {
        for (int k = 0; k < stage->copies; k++) {
            s->columns[stage->output[k]] += stage->constant[k] * s->columns[stage->input[k]];
        }
        if (slopes) scatter_outputs(stage->constant, stage->slope_slot, stage->copies, s->value);
        return;
    }
    for (int copy = 0; copy < stage->copies; copy++) {
        gather_inputs(s, stage, copy, 0);
        call_casadi(slopes ? stage->first : stage->values, s->memory, s->stage_in, s->stage_out, outputs + slopes);
        scatter_outputs(s->stage_out, stage->output + copy * outputs, outputs, s->columns);
        scatter_outputs(s->stage_out + outputs, stage->slope_slot + copy * slopes, slopes, s->value);
    }
}

/* At the x in the first columns. */
static void run_model(struct solver *s, int with_slopes) {
    const struct problem *p = s->problem;
    const int objective = p->nx + p->np;
    const int slopes = p->entries - p->hessian_entries + p->n + p->fixed_entries + 1;
    fill_vector(s->columns + objective, p->columns - 1 - objective, 0.0);
    if (with_slopes) fill_vector(s->value + p->hessian_entries, slopes, 0.0);
    for (int k = 0; k < p->stages; k++) run_stage(s, &p->stage[k], with_slopes);
}

/* The column of an unknown whose origin is a row of g. */
static int column_of_row(const struct problem *p, int unknown) { return p->origin[unknown] + p->np + 1; }

/* Among c. The slacks have the last entries of K. */
static int row_of_slack(const struct problem *p, int j) { return p->row[p->entries - (p->n - j)] - p->n; }

/* Fills in f and c, and if asked the gradient and J. Returns whether all are finite. */
static int evaluate_point(struct solver *s, struct point *point, int with_slopes) {
    const struct problem *p = s->problem;
    const int first_slack = p->entries - (p->n - p->free);
    for (int j = 0; j < p->free; j++) s->columns[p->origin[j]] = point->z[j] * p->scale[j];
    run_model(s, with_slopes);
    point->f = s->columns[p->nx + p->np] * p->objective_scale;
    for (int i = 0; i < s->m; i++) {
        point->c[i] = s->columns[column_of_row(p, s->n + i)] * p->scale[s->n + i] - s->target[i];
    }
    for (int j = p->free; j < s->n; j++) point->c[row_of_slack(p, j)] -= point->z[j];
    if (with_slopes) {
        for (int e = p->hessian_entries; e < first_slack; e++) {
            s->value[e] *= p->scale[p->row[e]] * p->scale[p->column[e]];
        }
        fill_vector(s->value + first_slack, p->entries - first_slack, -1.0);
        for (int j = 0; j < p->free; j++) s->gradient[j] *= p->scale[j] * p->objective_scale;
        s->has_hessian = 0;
        if (!is_finite_vector(s->value + p->hessian_entries, p->entries - p->hessian_entries + s->n)) return 0;
    }
    return is_finite_vector(&point->f, 1) && is_finite_vector(point->c, s->m);
}

/* The weights of f and g in the Lagrangian, times this factor. */
static void load_weights(struct solver *s, double factor) {
    const struct problem *p = s->problem;
    fill_vector(s->weights, p->columns, 0.0);
    s->weights[p->nx + p->np] = factor * p->objective_scale;
    for (int i = 0; i < s->m; i++) s->weights[column_of_row(p, s->n + i)] = factor * s->point.y[i] * p->scale[s->n + i];
}

/* Of the Lagrangian at the iterate, which was evaluated last. Entries that are not finite become zero. */
static void load_hessian(struct solver *s) {
    const struct problem *p = s->problem;
    if (s->has_hessian) return;
    load_weights(s, 1.0);
    fill_vector(s->value, p->hessian_entries, 0.0);
    for (const struct stage *stage = p->stage; stage < p->stage + p->stages; stage++) {
        const int count = stage->curvatures;
        for (int copy = 0; count && copy < stage->copies; copy++) {
            gather_inputs(s, stage, copy, 1);
            call_casadi(stage->second, s->memory, s->stage_in, s->stage_out, count);
            scatter_outputs(s->stage_out, stage->curvature_slot + copy * count, count, s->value);
        }
    }
    for (int e = 0; e < p->hessian_entries; e++) {
        const double value = s->value[e] * p->scale[p->row[e]] * p->scale[p->column[e]];
        s->value[e] = fabs(value) <= DBL_MAX ? value : 0.0;
    }
    s->theta = 0.0;
    s->has_hessian = 1;
}

/* Leaves the Lagrangian's gradient in the weights of p, by a reverse sweep. */
static void pull_back_to_parameters(struct solver *s) {
    const struct problem *p = s->problem;
    for (int k = p->stages - 1; k >= 0; k--) {
        const struct stage *stage = &p->stage[k];
        const int count = stage->inputs - stage->variables;
        for (int copy = 0; count && copy < stage->copies; copy++) {
            if (stage->values) {
                gather_inputs(s, stage, copy, 1);
                call_casadi(stage->in_parameters, s->memory, s->stage_in, s->stage_out, count);
            } else {
                s->stage_out[0] = stage->constant[copy] * s->weights[stage->output[copy]];
            }
            scatter_outputs(s->stage_out, stage->input + copy * stage->inputs + stage->variables, count, s->weights);
        }
    }
}

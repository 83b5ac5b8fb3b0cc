/* One of CasADi's functions makes the solver's arguments from the inputs. Another makes the outputs from the inputs,
 * x and lam_g. These arrays follow the solver's memory. */
static enum solve_status call_function(const double *const *in, double *const *out, struct call *call,
                                       struct memory memory) {
    const struct problem *problem = &stated_problem;
    const int uses_multipliers = $uses_multipliers, input_entries = $input_entries, output_entries = $output_entries;
    double *next = memory.real + $solver_reals, *inputs = next;
    int has_nan = 0;
    for (int k = 0; k < INPUT_COUNT; k++) {
        copy_vector(in[k], INPUT_PORTS[k].size, take_reals(&next, INPUT_PORTS[k].size));
    }
    for (int k = 0; k < input_entries; k++) has_nan |= isnan(inputs[k]);
    call->x0 = call->x = take_reals(&next, problem->nx);
    call->lam_g = take_reals(&next, problem->ng);
    call->lam_g0 = uses_multipliers ? call->lam_g : NULL;
    call->p = take_reals(&next, problem->np);
    call->lbg = take_reals(&next, problem->ng);
    call->ubg = take_reals(&next, problem->ng);
    call->lbx = $lbx;
    call->ubx = $ubx;
    call_casadi($before, memory, inputs, call->x, (int)(next - call->x));
    const enum solve_status status = solve_problem(problem, call, memory);
    call_casadi($after, memory, inputs, next, output_entries);
    for (int k = 0; k < OUTPUT_COUNT; k++) {
        const double *output = take_reals(&next, OUTPUT_PORTS[k].size);
        if (out[k]) copy_vector(output, OUTPUT_PORTS[k].size, out[k]);
    }
    return has_nan ? BAD_ARGUMENT : status;
}

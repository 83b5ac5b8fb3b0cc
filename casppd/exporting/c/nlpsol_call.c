/* The inputs and outputs are nlpsol's. CasADi fills a guess that is left out with DBL_MAX. */
static enum solve_status call_function(const double *const *in, double *const *out, struct call *call,
                                       struct memory memory) {
    const int uses_multipliers = $uses_multipliers;
    call->x0 = stated_problem.nx > 0 && in[0][0] == DBL_MAX ? stated_problem.guess : in[0];
    call->p = in[1];
    call->lbx = in[2];
    call->ubx = in[3];
    call->lbg = in[4];
    call->ubg = in[5];
    call->lam_x0 = uses_multipliers ? in[6] : NULL;
    call->lam_g0 = uses_multipliers ? in[7] : NULL;
    call->x = out[0];
    call->f = out[1];
    call->g = out[2];
    call->lam_x = out[3];
    call->lam_g = out[4];
    call->lam_p = out[5];
    return solve_problem(&stated_problem, call, memory);
}

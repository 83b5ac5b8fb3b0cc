#ifndef ${NAME}_SOLVER_H
#define ${NAME}_SOLVER_H

#ifdef __cplusplus
extern "C" {
#endif

$shared

/* The number of entries of each input and output. A matrix is stored column by column. */
enum {
$sizes
};

/* An input that is NULL has the value that it had in the exported call.$inputs_note */
typedef struct {
$inputs
} ${name}_inputs;

/* An output that is NULL is not written. An output may be the same array as an input. */
typedef struct {
$outputs
    int *iterations;
} ${name}_outputs;

/* Whatever the status, the outputs are those of the best point. `settings` and `inputs` may be NULL, for their
 * defaults. Threads may solve at once if each has a workspace. */
${name}_status ${name}_solve(${name}_workspace *workspace, const ${name}_settings *settings,
    const ${name}_inputs *inputs, const ${name}_outputs *outputs);

/* CasADi's external interface, with the default settings and the further outputs `status` and `iterations`. */
int $name(const double **arg, double **res, long long *iw, double *w, int mem);
int ${name}_work(long long *sz_arg, long long *sz_res, long long *sz_iw, long long *sz_w);
long long ${name}_n_in(void);
long long ${name}_n_out(void);
const char *${name}_name_in(long long index);
const char *${name}_name_out(long long index);
const long long *${name}_sparsity_in(long long index);
const long long *${name}_sparsity_out(long long index);
double ${name}_default_in(long long index);

#ifdef __cplusplus
}
#endif

#endif

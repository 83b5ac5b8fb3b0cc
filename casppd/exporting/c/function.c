enum { INPUT_COUNT = $input_count, OUTPUT_COUNT = $output_count, FURTHER_OUTPUTS = 2 };

struct port {
    const char *name;
    const long long *sparsity;
    int size;
    const double *typical; /* or NULL */
    double default_in;     /* with which CasADi fills an input that is left out */
};

static const struct port INPUT_PORTS[INPUT_COUNT + 1] = {
$input_ports
};

static const struct port OUTPUT_PORTS[OUTPUT_COUNT + FURTHER_OUTPUTS] = {
$output_ports
};

$call

static enum solve_status call_with_defaults(const double *const *given, double *const *out, struct call *call,
                                            struct memory memory) {
    const double *in[INPUT_COUNT + 1] = {NULL};
    for (int k = 0; k < INPUT_COUNT; k++) in[k] = given[k] ? given[k] : INPUT_PORTS[k].typical;
    return call_function(in, out, call, memory);
}

${name}_status ${name}_solve(${name}_workspace *workspace, const ${name}_settings *settings,
    const ${name}_inputs *inputs, const ${name}_outputs *outputs) {
    static const ${name}_settings default_settings = ${NAME}_DEFAULT_SETTINGS;
    static const ${name}_inputs no_inputs = {NULL};
    if (!workspace || !outputs) return ${NAME}_INVALID_ARGUMENT;
    if (!settings) settings = &default_settings;
    if (!inputs) inputs = &no_inputs;
    const double *in[] = {$input_members};
    double *out[] = {$output_members};
    const struct memory memory = {workspace->real, workspace->integer};
    struct call call = {.tolerance = settings->tolerance, .max_iterations = settings->max_iterations};
    const enum solve_status status = call_with_defaults(in, out, &call, memory);
    if (outputs->iterations) *outputs->iterations = call.iterations;
    return (${name}_status)status;
}

int $name(const double **arg, double **res, long long *iw, double *w, int mem) {
    const struct memory memory = {w, iw};
    struct call call = {.tolerance = $tolerance, .max_iterations = $max_iterations};
    const enum solve_status status = call_with_defaults(arg, res, &call, memory);
    if (res[OUTPUT_COUNT]) *res[OUTPUT_COUNT] = status;
    if (res[OUTPUT_COUNT + 1]) *res[OUTPUT_COUNT + 1] = call.iterations;
    (void)mem;
    return 0;
}

int ${name}_work(long long *sz_arg, long long *sz_res, long long *sz_iw, long long *sz_w) {
    if (sz_arg) *sz_arg = INPUT_COUNT;
    if (sz_res) *sz_res = OUTPUT_COUNT + FURTHER_OUTPUTS;
    if (sz_iw) *sz_iw = $integers;
    if (sz_w) *sz_w = $reals;
    return 0;
}

static struct port port_at(const struct port *ports, long long count, long long index) {
    const struct port none = {NULL, NULL, 0, NULL, 0.0};
    return index >= 0 && index < count ? ports[index] : none;
}

long long ${name}_n_in(void) { return INPUT_COUNT; }

long long ${name}_n_out(void) { return OUTPUT_COUNT + FURTHER_OUTPUTS; }

const char *${name}_name_in(long long index) { return port_at(INPUT_PORTS, INPUT_COUNT, index).name; }

const char *${name}_name_out(long long index) { return port_at(OUTPUT_PORTS, ${name}_n_out(), index).name; }

const long long *${name}_sparsity_in(long long index) { return port_at(INPUT_PORTS, INPUT_COUNT, index).sparsity; }

const long long *${name}_sparsity_out(long long index) {
    return port_at(OUTPUT_PORTS, ${name}_n_out(), index).sparsity;
}

double ${name}_default_in(long long index) { return port_at(INPUT_PORTS, INPUT_COUNT, index).default_in; }

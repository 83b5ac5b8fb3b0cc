/* Calls the solver S with one entry of one input spoiled at a time, and prints each status. Every array is allocated
 * at its exact size, so that the sanitizer sees a step beyond it. */

#include <stdio.h>
#include <stdlib.h>

#include "S.c" /* for its ports */

int main(void) {
    const double values[] = {0.0, 0.7, -30.0, 1e9, -1e300, 1e-300, INFINITY, NAN};
    long long integers, reals;
    S_work(NULL, NULL, &integers, &reals);
    for (int input = 0; input < INPUT_COUNT; input++) {
        for (size_t k = 0; k < sizeof values / sizeof *values; k++) {
            const struct port port = INPUT_PORTS[input];
            const double *in[INPUT_COUNT] = {NULL};
            double *out[OUTPUT_COUNT + FURTHER_OUTPUTS];
            double *spoiled = calloc(port.size, sizeof(double)), *w = malloc(reals * sizeof(double));
            long long *iw = malloc(integers * sizeof(long long));
            for (int j = 0; j < S_n_out(); j++) out[j] = malloc(OUTPUT_PORTS[j].size * sizeof(double));
            if (port.typical) copy_vector(port.typical, port.size, spoiled);
            spoiled[port.size / 2] = values[k];
            in[input] = spoiled;
            S(in, out, iw, w, 0);
            printf("%g\n", *out[OUTPUT_COUNT]);
            for (int j = 0; j < S_n_out(); j++) free(out[j]);
            free(spoiled);
            free(w);
            free(iw);
        }
    }
    return 0;
}

/* Solves the call that was exported, and prints the start of each output. */

#include <stdio.h>

#include "$name.h"

enum { EXAMPLE_SHOWN = 8 };

static void example_show(const char *label, const double *values, int size) {
    printf("%s =", label);
    for (int k = 0; k < size && k < EXAMPLE_SHOWN; k++) printf(" %.9g", values[k]);
    printf(size > EXAMPLE_SHOWN ? " ...\n" : "\n");
}

int main(void) {
    static ${name}_workspace workspace;
    static struct {
$arrays
        int iterations;
    } results;
    ${name}_settings settings = ${NAME}_DEFAULT_SETTINGS;
    ${name}_inputs inputs = {NULL}; /* Point a member at an array to give that input. */
    ${name}_outputs outputs = {.iterations = &results.iterations};
$pointers

    const ${name}_status status = ${name}_solve(&workspace, &settings, &inputs, &outputs);

    printf("status %d after %d iterations\n", (int)status, results.iterations);
$shows
    return status != ${NAME}_SOLVED;
}

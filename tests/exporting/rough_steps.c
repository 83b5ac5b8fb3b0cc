/* Steps a controller through wild states, parameters and times, and prints where each step's controls came from.
 * It fails if they are beyond their bounds of 3, or if the controller does not recover. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "controller.h"

int main(void) {
    const double values[] = {0.0, 0.5, 5.0, -1e9, 1e300, INFINITY, NAN};
    const int count = sizeof values / sizeof *values;
    controller_controller *controller = malloc(sizeof *controller);
    int has_failed = 0;
    controller_init(controller);
    for (int k = 0; k < 2 * count * count * count; k++) {
        const double state[] = {values[k % count], 0.0}, rest[] = {0.0, 0.0};
        double controls[CONTROLLER_CONTROLS];
        controller->real_time_iterations = k / (count * count * count);
        controller_set_parameter(controller, CONTROLLER_PARAMETER_offset, values[k / count % count]);
        controller_step_at(controller, values[k / (count * count) % count], state, controls);
        puts(controller->fallback ? "fallback" : controller->infeasible ? "relaxed" : "solved");
        has_failed |= !(fabs(controls[0]) <= 3.0);

        controller->real_time_iterations = 0;
        controller_set_parameter(controller, CONTROLLER_PARAMETER_offset, 0.0);
        controller_step(controller, rest, controls);
        if (controller->fallback) fprintf(stderr, "no recovery after step %d\n", k);
        has_failed |= controller->fallback;
    }
    free(controller);
    return has_failed;
}

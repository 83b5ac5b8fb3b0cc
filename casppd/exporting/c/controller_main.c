/* A closed loop in which the plant goes where the plan says. Put your sensors and actuators in its place. */

#include <stdio.h>

#include "$name.h"

enum { EXAMPLE_STEPS = 10 };

int main(void) {
    static ${name}_controller loop;
    double measured[${NAME}_STATES] = {$state};
    double applied[$control_room];

    ${name}_init(&loop);
    for (int count = 0; count < EXAMPLE_STEPS; count++) {
        const double now = $initial_time + count * ${NAME}_SAMPLING_TIME;
        const ${name}_status result = ${name}_step_at(&loop, now, measured, applied);

        printf("t = %g: status %d after %d iterations, controls", now, (int)result, loop.iterations);
        for (int k = 0; k < ${NAME}_CONTROLS; k++) printf(" %.9g", applied[k]);
        printf("\n");
        if (loop.fallback) return 1;
        ${name}_planned_state(&loop, 1, measured);
    }
    return 0;
}

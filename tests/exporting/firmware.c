/* The least program around a controller. */

#include "controller.h"

static controller_controller controller;
double measured[CONTROLLER_STATES], applied[CONTROLLER_CONTROLS];

int main(void) {
    controller_init(&controller);
    for (;;) controller_step(&controller, measured, applied);
}

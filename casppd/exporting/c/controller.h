#ifndef ${NAME}_CONTROLLER_H
#define ${NAME}_CONTROLLER_H

#ifdef __cplusplus
extern "C" {
#endif

$shared

/* Where each state, control and parameter begins in its array, and how many entries that array has. */
enum {
$places
};

enum { ${NAME}_MESH_POINTS = $mesh_points };
#define ${NAME}_SAMPLING_TIME $sampling_time

typedef struct {
    /* These may be changed between steps. */
    ${name}_settings settings; /* Its iteration limit is for a whole step. */
    int real_time_iterations; /* If positive, a step after the first takes at most these, and follows its plan. */
    double parameters[${NAME}_MESH_POINTS][$parameter_room]; /* Each row holds from its mesh point to the next. */

    /* Of the last step. */
    int iterations;
    int fallback;   /* The solve failed, and the controls are from the last good plan or else from its best point. */
    int infeasible; /* The limits on the states could not be met, and the plan violates them least. */
    int plan_age;   /* in steps */

    /* The rest is private. */
    struct {
        int has_stepped, has_time, has_plan, is_unfinished, plan_intervals;
        double time, controls[$control_room];
        double x[$nx], lam_g[$row_room]; /* the guess for the next step */
        double plan[$nx];
    } memory;
    ${name}_workspace workspace;
} ${name}_controller;

/* Gives the settings and the parameters the values that they had in Python, and resets the controller. */
void ${name}_init(${name}_controller *controller);

/* Forgets the plan. `controls` are those that acted last, or NULL for their guess. */
void ${name}_reset(${name}_controller *controller, const double *controls);

/* Gives an entry of the parameters one value along the whole horizon. It keeps that until it is changed. */
void ${name}_set_parameter(${name}_controller *controller, int index, double value);

/* Writes the controls to hold over the next interval, whatever the status of the solve that it returns. */
${name}_status ${name}_step(${name}_controller *controller, const double *state, double *controls);

/* The same at this time, from which t and the signals are read. Without it, each step is at the initial time. */
${name}_status ${name}_step_at(${name}_controller *controller, double time, const double *state, double *controls);

/* Writes the state that the plan has at a mesh point. Returns 0, and writes nothing, if there is no such. */
int ${name}_planned_state(const ${name}_controller *controller, int mesh_point, double *state);

#ifdef __cplusplus
}
#endif

#endif

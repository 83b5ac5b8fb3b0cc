typedef enum {
    ${NAME}_SOLVED = 0,
    ${NAME}_ITERATION_LIMIT = 1,
    ${NAME}_STALLED = 2,          /* No further progress was made. The constraints may be impossible to meet. */
    ${NAME}_INVALID_ARGUMENT = 3, /* An argument is NaN, a pair of bounds is empty, or a setting is out of range. */
    ${NAME}_UNDEFINED_MODEL = 4,  /* The model or its slopes are not finite at the guess, or wherever a step leads. */
    ${NAME}_OTHER_BOUNDS = 5      /* Other bounds are finite, or equal, than in the call that was exported. */
} ${name}_status;

typedef struct {
    double tolerance;
    int max_iterations;
} ${name}_settings;

#define ${NAME}_DEFAULT_SETTINGS {$tolerance, $max_iterations}

/* All the memory that a solve needs besides its stack. It needs no first value, and keeps nothing between solves. */
typedef struct {
    double real[$reals];
    long long integer[$integers];
} ${name}_workspace;

#define ${NAME}_WORKSPACE_BYTES $bytes

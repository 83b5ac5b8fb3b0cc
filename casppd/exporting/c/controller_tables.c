/* Values at times, with a polynomial before the first, between each two and after the last. */
struct signal {
    int times, size, powers;
    const double *time;
    const double *coefficient; /* by piece, entry and power */
};

static const struct signal SIGNAL_TABLES[] = {
$signals
};

enum {
$counts
};

static const double INITIAL_TIME = $initial_time, HORIZON_LENGTH = $length;

#define RELAXED_PROBLEM $relaxed_problem

/* The model, the solver, the tables that describe the one to the other, and the interface of $name.h. */

#include "$name.h"

/* ======== The model, as CasADi has written it ======== */

#ifdef __GNUC__
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wunknown-pragmas"
#pragma GCC diagnostic ignored "-Wunused-parameter"
#pragma GCC diagnostic ignored "-Wunused-variable"
#if !defined(__clang__) || __clang_major__ >= 14
#pragma GCC diagnostic ignored "-Wunused-but-set-variable"
#endif
#endif

$model

#ifdef __GNUC__
#pragma GCC diagnostic pop
#endif

/* ======== The solver ======== */

typedef $index table_index;
enum { CASADI_REALS = $casadi_reals, CASADI_POINTERS = $casadi_pointers };

$solver
/* ======== The tables ======== */

$tables

/* ======== The interface ======== */

$interface

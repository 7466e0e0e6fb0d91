/* $TITLE
 * Written by unrolled. README.md has its sizes and its limits. */
#ifndef SOLVER_H
#define SOLVER_H

#ifdef __cplusplus
extern "C" {
#endif

typedef $REAL solver_real;

/* The usual limit on the layers and iterations of one solve. */
#ifndef SOLVER_MAX_ITERATIONS
#define SOLVER_MAX_ITERATIONS $LIMIT
#endif

/* What solver_solve returns. */
enum {
    SOLVER_SOLVED = 0,
    SOLVER_STOPPED = 1,    /* short of the tolerance; the output is where it had got to */
    SOLVER_INFEASIBLE = 2, /* the multiplier proves that no point meets the constraints */
    SOLVER_BAD_INPUT = -1  /* a NaN, crossed bounds or a wrong sign; only the status is written */
};

typedef struct {
$INPUT
} solver_input;

typedef struct {
$OUTPUT
} solver_output;
$MEMBER
/* All the memory that a solve needs. Give each thread its own. */
typedef struct {
    int max_iterations; /* you may set this after solver_reset; the rest is the solver's */
    int is_warm;
    solver_real objective;
$WORKSPACE
} solver_workspace;

/* The next solve starts cold. Call it before the first one. */
void solver_reset(solver_workspace *work);

/* It starts from the last solve's answer, unless that failed or the workspace was reset. */
int solver_solve(solver_workspace *work, const solver_input *input, solver_output *output);

#ifdef __cplusplus
}
#endif

#endif

/* Solves some stored problems, and checks the answers against those of the solver in Python. */
#include <math.h>
#include <stdio.h>

#include "$NAME.h"

enum { PROBLEMS = $COUNT, SIZE = $SIZE };

static const solver_input INPUTS[PROBLEMS] = {
$INPUTS
};

static const solver_real ANSWERS[PROBLEMS][SIZE] = {
$ANSWERS
};

static int is_near(const solver_real *found, const solver_real *wanted)
{
    solver_real errors = 0, size = 0;
    int i;
    for (i = 0; i < SIZE; i++) {
        errors += (found[i] - wanted[i]) * (found[i] - wanted[i]);
        size += wanted[i] * wanted[i];
    }
    return errors <= $ALLOWED * (size + $FLOOR);
}

int main(void)
{
    static solver_workspace work;
    static solver_output output;
    int failures = 0, k;
    for (k = 0; k < PROBLEMS; k++) {
        int is_right;
        solver_reset(&work);
        is_right = solver_solve(&work, &INPUTS[k], &output) == SOLVER_SOLVED && is_near(output.$ANSWER, ANSWERS[k]);
        printf("problem %d: status %d after %d iterations, %s\n", k, output.status, output.iterations,
               is_right ? "as expected" : "WRONG");
        failures += !is_right;
    }
    return failures > 0;
}

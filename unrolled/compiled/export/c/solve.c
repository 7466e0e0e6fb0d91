/* ---- The solver ---- */

/* Zero times a NaN or an infinity is a NaN. */
static int are_finite(const real *values, int count)
{
    real faults[4] = {0, 0, 0, 0};
    int i, k;
    for (i = 0; i < count; i += 4)
        for (k = 0; k < 4 && i + k < count; k++) faults[k] += 0 * values[i + k];
    return faults[0] + faults[1] + faults[2] + faults[3] == 0;
}

/* A NaN is out of order. */
static int are_in_order(const problem *d)
{
    int faults = 0, i;
    for (i = 0; i < M; i++) faults |= !(larger(-NO_BOUND, d->lower[i]) <= smaller(NO_BOUND, d->upper[i]));
    for (i = 0; HAS_SLOPES && i < M; i++) faults += d->least[i] > 0 || d->most[i] < 0 || d->bend[i] < 0;
    return !faults;
}

$GLUE

void solver_reset(solver_workspace *work)
{
    work->is_warm = 0;
    work->max_iterations = SOLVER_MAX_ITERATIONS;
}

int solver_solve(solver_workspace *work, const solver_input *input, solver_output *output)
{
    int limit = work->max_iterations > 0 ? work->max_iterations : SOLVER_MAX_ITERATIONS;
    int status = SOLVER_STOPPED, count = 0;
    real error = LARGEST;
    problem d;
    if (!take_input(work, input, &d) || !are_finite(&d.constant, 1) || !are_in_order(&d)) return output->status = SOLVER_BAD_INPUT;
#if HAS_LAYERS && HAS_METHOD
    /* The layers are trained for a cold start. */
    if (!work->is_warm && !(LAYERS_ONLY_GUESS && limit <= DEPTH)) count = run_layers(work, &d, limit);
    if (count < limit) status = finish(work, &d, work->is_warm || count, limit - count, &count, &error);
    else if ((error = measure_layers(work, &d, count)) <= TOLERANCE) status = SOLVER_SOLVED;
#elif HAS_LAYERS
    count = run_layers(work, &d, limit);
    if ((error = measure_layers(work, &d, count)) < LARGEST) status = SOLVER_SOLVED;
#else
    status = finish(work, &d, work->is_warm, limit, &count, &error);
#endif
    work->is_warm = error < LARGEST && status != SOLVER_INFEASIBLE;
    if (status == SOLVER_BAD_INPUT) return output->status = status;
    give_output(work, output);
    output->objective = SIGN * work->objective;
    output->residual = error;
    output->iterations = count;
    return output->status = status;
}

/* ---- Anderson's acceleration ---- */

/* Solves the first `size` equations of a positive definite system, in place. */
static void solve_small(real system[][MEMORY], real *rhs, int size)
{
    int a, b, c;
    for (a = 0; a < size; a++)
        for (b = a + 1; b < size; b++) {
            real ratio = system[a][b] / system[a][a];
            for (c = b; c < size; c++) system[b][c] -= ratio * system[a][c];
            rhs[b] -= ratio * rhs[a];
        }
    for (a = size - 1; a >= 0; a--) {
        for (b = a + 1; b < size; b++) rhs[a] -= system[a][b] * rhs[b];
        rhs[a] /= system[a][a];
    }
}

/* Replaces `result` by the combination of it and up to `memory` earlier results whose residual is
 * least. `known` is how many there have been. Their rings are indexed by that count. */
static void accelerate(solver_workspace *work, real *result, int length, const real *residual,
                       int known, int memory, real ridge)
{
    real(*system)[MEMORY] = work->system, *weights = work->weights, *scales = work->scales;
    int used = known < memory ? known : memory, newest = known % (memory + 1), a, b, i;
    for (a = 0; a < used; a++) {
        const real *old = work->residuals[(known - 1 - a) % (memory + 1)];
        for (i = 0; i < M; i++) work->changes[a][i] = residual[i] - old[i];
        system[a][a] = dot(work->changes[a], work->changes[a], M);
        scales[a] = system[a][a] > 0 ? 1 / SQRT(system[a][a]) : 0;
        weights[a] = dot(work->changes[a], residual, M) * scales[a];
        for (b = 0; b < a; b++) system[b][a] = dot(work->changes[a], work->changes[b], M) * scales[a] * scales[b];
        system[a][a] = (real)(scales[a] > 0) + ridge;
    }
    solve_small(system, weights, used);
    memcpy(work->residuals[newest], residual, M * sizeof *residual);
    memcpy(work->results[newest], result, (size_t)length * sizeof *result);
    for (a = 0; a < used; a++) {
        const real *old = work->results[(known - 1 - a) % (memory + 1)], *latest = work->results[newest];
        real weight = weights[a] * scales[a];
        for (i = 0; i < length; i++) result[i] += weight * (old[i] - latest[i]);
    }
}

/* ---- The learned layers ----
 * A point is x, then y (or Ax, where the step is plain ADMM), and then z. */

/* The x that minimises the objective, plus the penalties on Ax - target and the shift on x - old. */
static void minimise(solver_workspace *work, const problem *d, int layer, real *target, real shift)
{
    const real *penalties = LAYER_PENALTIES + layer * M, *solver = LAYER_SOLVERS + WHICH_SOLVER[layer] * SOLVER_SIZE;
    real *b = work->b, *x = work->image;
    int i;
#if LAYERS_ARE_SPARSE
    for (i = 0; i < N; i++) b[i] = shift * work->query[i] - d->q[i];
    memcpy(b + N, target, M * sizeof *b);
    substitute(b, solver);
    memcpy(x, b, N * sizeof *b);
    for (i = 0; i < M; i++) x[N + i] = target[i] + b[N + i] / penalties[i];
#else
    for (i = 0; i < M; i++) target[i] *= penalties[i];
    multiply_transposed(b, d->A, target);
    for (i = 0; i < N; i++) b[i] += shift * work->query[i] - d->q[i];
    memset(x, 0, N * sizeof *x);
    combine(x, N, solver, 0, b, N);
    multiply(x + N, &A_ROWS, d->A, x);
#endif
}

/* Takes work->query to work->image, and leaves the step's y. */
static void step(solver_workspace *work, const problem *d, int layer)
{
    const real *penalties = LAYER_PENALTIES + layer * M, *steps = LAYER_STEPS + layer * M;
    const real *second = work->query + N, *old_z = second + M;
    real shift = LAYER_TABLE[5 * layer], memory = LAYER_TABLE[5 * layer + 1];
    real *w = work->w, *y = work->y, *v = work->image + N, *z = v + M;
    int i;
    if (IS_PROXIMAL) {
        for (i = 0; i < M; i++) w[i] = second[i] - old_z[i] / penalties[i];
        minimise(work, d, layer, w, shift);
        for (i = 0; i < M; i++)
            w[i] = (penalties[i] * v[i] + memory * old_z[i] + shift * second[i]) / (penalties[i] + shift);
        prox(y, w, d, steps, 1);
        for (i = 0; i < M; i++) z[i] = memory * old_z[i] + penalties[i] * (v[i] - y[i]);
        memcpy(v, y, M * sizeof *v);
    } else {
        for (i = 0; i < M; i++) w[i] = second[i] + memory * old_z[i] / penalties[i];
        prox(y, w, d, steps, 1);
        for (i = 0; i < M; i++) {
            z[i] = penalties[i] * (w[i] - y[i]);
            w[i] = 2 * y[i] - w[i];
        }
        minimise(work, d, layer, w, shift);
    }
}

static void begin_layers(solver_workspace *work, const problem *d)
{
    real *x = work->query;
    int i;
    memset(work->query, 0, sizeof work->query);
    if (work->is_warm) {
        memcpy(x, work->x, N * sizeof *x);
        memcpy(x + N + M, work->z, M * sizeof *x);
    } else if (STARTS_FREELY) {
        for (i = 0; i < N; i++) work->b[i] = -d->q[i];
        combine(x, N, FREE_START, 0, work->b, N);
    } else if (HAS_X0) {
        memcpy(x, d->x0, N * sizeof *x);
    }
    multiply(work->w, &A_ROWS, d->A, x);
    prox(work->y, work->w, d, LAYER_STEPS, 1);
    memcpy(x + N, HAS_Y0 && !work->is_warm ? d->y0 : IS_PROXIMAL ? work->y : work->w, M * sizeof *x);
    memcpy(work->old_query, x, sizeof work->query);
    memcpy(work->old_result, x, sizeof work->query);
}

/* Inertia, relaxation and Kim's correction, or Anderson's combination, give the next query. */
static void move_on(solver_workspace *work, int layer)
{
    const real *c = LAYER_TABLE + 5 * layer, *image = work->image;
    real *query = work->query;
    int i;
#if WINDOW
    for (i = N; i < N + M; i++)
        work->w[i - N] = image[M + i] - query[M + i] + LAYER_PENALTIES[layer * M + i - N] * (image[i] - query[i]);
#endif
    for (i = 0; i < N + 2 * M; i++) {
        real old = work->old_result[i], result = query[i] + c[2] * (image[i] - query[i]);
        real ahead = result + c[3] * (result - old) + c[4] * (work->old_query[i] - old);
        work->old_query[i] = query[i];
        work->old_result[i] = result;
        query[i] = ahead;
    }
#if WINDOW
    accelerate(work, query, N + 2 * M, work->w, layer, WINDOW, LAYER_RIDGE);
#endif
}

/* Runs at most `limit` layers, leaves their x and z, and returns how many ran. */
static int run_layers(solver_workspace *work, const problem *d, int limit)
{
    int depth = limit < DEPTH ? limit : DEPTH, layer, i;
    const real *last = LAYER_PENALTIES + (depth - 1) * M;
    begin_layers(work, d);
    for (layer = 0; layer < depth; layer++) {
        step(work, d, layer);
        if (layer + 1 < depth) move_on(work, layer);
    }
    memcpy(work->x, work->image, N * sizeof *work->x);
    memcpy(work->z, work->image + N + M, M * sizeof *work->z);
    if (ANSWERS_WITH_Y && !IS_PROXIMAL) { /* or the last solve would be wasted */
        for (i = 0; i < M; i++) work->w[i] = work->image[N + i] + work->z[i] / last[i];
        prox(work->y, work->w, d, LAYER_STEPS + (depth - 1) * M, 1);
    }
    if (ANSWERS_WITH_Y) multiply_transposed(work->x, d->A, work->y);
    return depth;
}

/* The error of what that many layers left. */
static real measure_layers(solver_workspace *work, const problem *d, int depth)
{
    const real *last = LAYER_PENALTIES + (depth - 1) * M;
    real error;
    int i;
    multiply(work->v, &A_ROWS, d->A, work->x);
    for (i = 0; i < M; i++) {
        work->b[i] = 1 / last[i];
        work->w[i] = work->v[i] + work->z[i] * work->b[i];
    }
    prox(work->y, work->w, d, work->b, 1);
    for (i = 0; i < M; i++) work->z[i] = last[i] * (work->w[i] - work->y[i]);
    error = measure(work, d, 0);
    memcpy(work->z, work->image + N + M, M * sizeof *work->z);
    return error;
}

/* ---- Relaxed ADMM to the tolerance ----
 * Its state is w = y + z/penalty. At each check, Anderson's method extrapolates the map that led
 * from the last check to this one. A slow problem has its penalties balanced, and is factored again. */

/* The LDL' factors under `scale` times the penalties. */
static void factor(solver_workspace *work, const problem *d, real scale)
{
    real *factors = work->factors, *inverses = factors + L_SIZE, *u = work->b;
    int p, k, t;
    memset(work->b, 0, sizeof work->b);
    for (p = 0; p < N + M; p++) {
        int i = ORDER[p], own = ORIGIN[L_SIZE + i];
        real pivot = i < N ? scale * SHIFTS[i] + (own ? d->P[own - 1] : 0) : -STEPS[i - N] / scale;
        for (k = L_START[p]; k < (int)L_START[p + 1]; k++) {
            int j = L_COLUMN[k], origin = ORIGIN[k];
            real value = !origin ? 0 : origin <= P_SIZE ? d->P[origin - 1] : d->A[origin - 1 - P_SIZE];
            for (t = L_START[PLACE[j]]; t < (int)L_START[PLACE[j] + 1]; t++) value += factors[t] * u[L_COLUMN[t]];
            u[j] = value;
            factors[k] = -value * inverses[j];
            pivot += value * factors[k];
        }
        for (k = L_START[p]; k < (int)L_START[p + 1]; k++) u[L_COLUMN[k]] = 0;
        inverses[i] = 1 / pivot;
    }
}

static void find_multiplier(solver_workspace *work, real scale)
{
    int i;
    for (i = 0; i < M; i++) work->z[i] = scale * PENALTIES[i] * (work->w[i] - work->y[i]);
}

static void iterate(solver_workspace *work, const problem *d, real scale)
{
    real *b = work->b, *x = work->x, *y = work->y, *w = work->w, reach = RELAXATION / scale;
    int i;
    prox(y, w, d, STEPS, 1 / scale);
    if (IS_SINGLE) { /* solve for the change, so that rounding in the factors does not stay in x */
        find_multiplier(work, scale);
        multiply(b, &P_ROWS, d->P, x);
        multiply_transposed(work->pushed, d->A, work->z);
        for (i = 0; i < N; i++) b[i] = -(b[i] + d->q[i] + work->pushed[i]);
        for (i = 0; i < M; i++) b[N + i] = y[i] - row_times(&A_ROWS, d->A, i, x);
        substitute(b, work->factors);
        add_scaled(x, 1, b, N);
    } else {
        for (i = 0; i < N; i++) b[i] = scale * SHIFTS[i] * x[i] - d->q[i];
        for (i = 0; i < M; i++) {
            b[N + i] = 2 * y[i] - w[i];
            w[i] += RELAXATION * (y[i] - w[i]);
        }
        substitute(b, work->factors);
        memcpy(x, b, N * sizeof *x);
    }
    for (i = 0; i < M; i++) w[i] += reach * STEPS[i] * b[N + i];
}

/* A power of RUNG by which to move the penalties: up if z has moved more than y has. */
static real rebalancing(const solver_workspace *work)
{
    real primal = TINY, dual = TINY, change = 1;
    int i;
    for (i = 0; i < M; i++) {
        real moved = work->y[i] - work->old_y[i], rest = RELAXATION * (work->v[i] - work->old_y[i]) - moved;
        primal += PENALTIES[i] * rest * rest;
        dual += PENALTIES[i] * moved * moved;
    }
    for (i = 0; i < 2; i++) {
        real balanced = change * change * change * change;
        if (primal > dual * balanced * RUNG * RUNG) change *= RUNG;
        else if (primal * RUNG * RUNG < dual * balanced) change /= RUNG;
    }
    return change;
}

#if HISTORY
/* Returns how many results are now known. If the residual has grown, it goes back and forgets them. */
static int extrapolate(solver_workspace *work, int known, real *least)
{
    real size;
    int i;
    for (i = 0; i < M; i++) work->before[i] = (work->w[i] - work->before[i]) * SQRT(PENALTIES[i]);
    size = dot(work->before, work->before, M);
    if (known > 1 && !(size <= MOST_GROWTH * MOST_GROWTH * *least)) {
        memcpy(work->w, work->results[(known - 1) % (HISTORY + 1)], sizeof work->w);
        return 0;
    }
    *least = smaller(*least, size);
    accelerate(work, work->w, M, work->before, known, HISTORY, RIDGE);
    return known + 1;
}
#endif

static int finish(solver_workspace *work, const problem *d, int is_warm, int limit, int *count, real *error)
{
    real scale = 1, least = LARGEST;
    int done = 0, known = 0, due = PATIENCE, i;
    if (!is_warm) memset(work->x, 0, sizeof work->x);
    for (i = 0; i < M; i++)
        work->w[i] = is_warm ? row_times(&A_ROWS, d->A, i, work->x) + work->z[i] * STEPS[i] : 0;
    factor(work, d, scale);
    for (;;) {
        memcpy(work->before, work->w, sizeof work->w);
        for (i = 0; i < INTERVAL && done < limit; i++, done++) iterate(work, d, scale);
        memcpy(work->old_y, work->y, sizeof work->y);
        prox(work->y, work->w, d, STEPS, 1 / scale);
        find_multiplier(work, scale);
        multiply(work->v, &A_ROWS, d->A, work->x);
        *error = measure(work, d, 1);
        if (*error <= TOLERANCE || *error >= LARGEST || done >= limit) break;
        if (done >= due) {
            scale = clamped(scale * rebalancing(work), 1 / WIDEST, WIDEST);
            for (i = 0; i < M; i++) work->w[i] = work->v[i] + work->z[i] * STEPS[i] / scale;
            factor(work, d, scale);
            due += due < 4 * PATIENCE ? PATIENCE : due;
            known = 0;
            least = LARGEST;
            continue;
        }
#if HISTORY
        known = extrapolate(work, known, &least);
#else
        (void)known, (void)least;
#endif
    }
    *count += done;
    if (ANSWERS_WITH_Y) multiply_transposed(work->x, d->A, work->y);
    return *error <= TOLERANCE ? SOLVER_SOLVED : SOLVER_STOPPED;
}

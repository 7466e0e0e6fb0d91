/* ---- The dual active-set method ----
 * With H = A inverse(P) A', the rows' values are v = free - Hz. The rows of the working set are
 * held at a bound, and the others have a fixed z. At first each round is bold: it adds and drops
 * many rows at once. Later rounds move one at a time, and cannot cycle. The EQUATIONS are solved for
 * beforehand, and their multipliers follow x. A singular P takes proximal steps around all that. */

#if BY_SAMPLE
#define INVERSE (work->inverse)
#define RESPONSE (work->response)
#define H (work->products)
#define RANK (work->rank)
#define URGENCY (work->urgency)

static void unpack_row(real *row, const pattern *p, const real *values, int i)
{
    int run;
    memset(row, 0, N * sizeof *row);
    for (run = p->first_run[i]; run < (int)p->first_run[i + 1]; run++)
        add_scaled(row + p->column[run], 1, values + p->start[run], p->start[run + 1] - p->start[run]);
}

/* By Gauss-Jordan elimination. It fails if a pivot is too small. */
static int invert(real *matrix, const real *P, int is_shifted)
{
    int i, j;
    for (i = 0; i < N; i++) {
        unpack_row(matrix + i * N, &P_ROWS, P, i);
        if (is_shifted) matrix[i * N + i] += PROXIMAL[i];
    }
    for (i = 0; i < N; i++) {
        real *row = matrix + i * N, pivot = row[i];
        if (!(pivot > LEAST_PIVOT * PROXIMAL[i] / 2)) return 0;
        row[i] = 1;
        for (j = 0; j < N; j++) row[j] /= pivot;
        for (j = 0; j < N; j++)
            if (j != i) {
                real factor = matrix[j * N + i];
                matrix[j * N + i] = 0;
                add_scaled(matrix + j * N, -factor, row, N);
            }
    }
    return 1;
}

/* Returns whether P is singular, or -1 if it is not convex. */
static int take_matrices(solver_workspace *work, const problem *d)
{
    int is_singular = !invert(INVERSE, d->P, 0), i, j;
    if (is_singular && !invert(INVERSE, d->P, 1)) return -1;
    for (i = 0; i < M; i++) {
        for (j = 0; j < N; j++) RESPONSE[i * N + j] = row_times(&A_ROWS, d->A, i, INVERSE + j * N);
        for (j = 0; j <= i; j++) H[i * M + j] = H[j * M + i] = row_times(&A_ROWS, d->A, j, RESPONSE + i * N);
        RANK[i] = H[i * M + i] > 0 ? 1 / SQRT(H[i * M + i]) : 0;
        URGENCY[i] = RANK[i] * PRIORITIES[i];
    }
    return is_singular;
}
#endif

static real least_z(const problem *d, int row) { return HAS_SLOPES ? d->least[row] : -LARGEST; }
static real most_z(const problem *d, int row) { return HAS_SLOPES ? d->most[row] : LARGEST; }

/* The values at which z is a subgradient of a row's g. */
static void allow(solver_workspace *work, const problem *d, int row, real z)
{
    work->floor[row] = z > 0 ? d->upper[row] : z > least_z(d, row) ? d->lower[row] : -LARGEST;
    work->ceiling[row] = z < 0 ? d->lower[row] : z < most_z(d, row) ? d->upper[row] : LARGEST;
}

/* A row outside the working set takes this z, which is zero or one of its slopes. */
static void fix(solver_workspace *work, const problem *d, int row, real z)
{
    allow(work, d, row, z);
    work->z[row] = z;
    if (HAS_SLOPES && z != 0) add_scaled(work->base, -z, H + row * M, M);
}

/* A row joins the working set, because its z should rise or fall. */
static void enter(solver_workspace *work, const problem *d, int row, int rises)
{
    solver_member *member = work->set + work->size++;
    real z = work->z[row];
    int is_upper = z > 0 || (z == 0 && rises), is_equation = d->lower[row] == d->upper[row];
    member->row = row;
    member->z = z;
    member->bound = is_upper ? d->upper[row] : d->lower[row];
    member->least = is_upper && !is_equation ? 0 : least_z(d, row);
    member->most = is_upper || is_equation ? most_z(d, row) : 0;
    work->floor[row] = -LARGEST;
    work->ceiling[row] = LARGEST;
    work->z[row] = 0;
    if (HAS_SLOPES && z != 0) add_scaled(work->base, z, H + row * M, M);
}

/* The rows whose z is neither zero nor at a limit form the first working set. */
static void take_guess(solver_workspace *work, const problem *d, int is_warm)
{
    int i;
    work->size = 0;
    if (!is_warm && !HAS_SLOPES) {
        memset(work->z, 0, sizeof work->z);
        memcpy(work->floor, d->lower, sizeof work->floor);
        memcpy(work->ceiling, d->upper, sizeof work->ceiling);
        return;
    }
    for (i = 0; i < M; i++) {
        real guess = is_warm && RANK[i] > 0 ? work->z[i] : 0;
        real limit = guess > 0 ? most_z(d, i) : least_z(d, i);
        int is_at_limit = HAS_SLOPES && guess != 0 && ABS(guess) >= ABS(limit) * (real)0.99999;
        fix(work, d, i, is_at_limit ? limit : 0);
        if (guess != 0 && !is_at_limit && work->size < CAPACITY && ABS(guess > 0 ? d->upper[i] : d->lower[i]) < NO_BOUND)
            enter(work, d, i, guess > 0);
    }
}

/* Extends the LDL' factors of the set's part of H beyond the first `factored` members. One that
 * depends on the others gets no multiplier in a bold round. In a careful one it gets a huge one,
 * which shows whom it replaces. Returns whether the last one does. */
static int factor_set(solver_workspace *work, int factored, int is_bold)
{
    real *scaled = work->wanted;
    int is_dependent = 0, k, j;
    for (k = factored; k < work->size; k++) {
        int row = work->set[k].row;
        real *own = work->triangle + k * (k - 1) / 2, pivot = H[row * M + row], unit = RANK[row] * RANK[row];
        for (j = 0; j < k; j++) {
            scaled[j] = H[row * M + work->set[j].row] - dot(work->triangle + j * (j - 1) / 2, scaled, j);
            own[j] = scaled[j] * work->inverses[j];
            pivot -= own[j] * scaled[j];
        }
        is_dependent = !(pivot * unit > DEPENDENT);
        work->inverses[k] = !is_dependent ? 1 / pivot : is_bold ? 0 : unit / DEPENDENT;
    }
    return is_dependent;
}

/* The multipliers that would take every member from `values` to its bound. */
static void solve_on_set(solver_workspace *work, const real *values)
{
    real *z = work->wanted;
    int k;
    for (k = 0; k < work->size; k++)
        z[k] = values[work->set[k].row] - work->set[k].bound - dot(work->triangle + k * (k - 1) / 2, z, k);
    for (k = 0; k < work->size; k++) z[k] *= work->inverses[k];
    for (k = work->size - 1; k > 0; k--) add_scaled(z, -z[k], work->triangle + k * (k - 1) / 2, k);
}

/* Returns how many members at the front are as they were. */
static int drop_every_wrong_one(solver_workspace *work, const problem *d)
{
    int kept = 0, unchanged = 0, k;
    for (k = 0; k < work->size; k++) {
        solver_member member = work->set[k];
        member.z = work->wanted[k];
        if (member.least < member.z && member.z < member.most && work->inverses[k] != 0) {
            unchanged += kept == k;
            work->set[kept++] = member;
        } else {
            fix(work, d, member.row, member.z >= member.most ? member.most : member.z <= member.least ? member.least : 0);
            /* It is not to come back in this round. */
            work->v[member.row] = clamped(work->v[member.row], work->floor[member.row], work->ceiling[member.row]);
        }
    }
    work->size = kept;
    return unchanged;
}

/* Moves z towards what is wanted. Returns the place of a member that met a limit and left, or -1. */
static int step_to_first_limit(solver_workspace *work, const problem *d)
{
    solver_member *set = work->set;
    real share = 1, limit = 0;
    int blocked = -1, k;
    for (k = 0; k < work->size; k++) {
        real wanted = work->wanted[k], end = clamped(wanted, set[k].least, set[k].most);
        if (end != wanted && (end - set[k].z) / (wanted - set[k].z) < share) {
            share = (end - set[k].z) / (wanted - set[k].z);
            blocked = k;
            limit = end;
        }
    }
    for (k = 0; k < work->size; k++)
        set[k].z = clamped(set[k].z + share * (work->wanted[k] - set[k].z), set[k].least, set[k].most);
    if (blocked >= 0) {
        fix(work, d, set[blocked].row, limit);
        work->size--;
        memmove(set + blocked, set + blocked + 1, (size_t)(work->size - blocked) * sizeof *set);
    }
    return blocked;
}

/* An entry of a sparse vector. */
static void choose(solver_workspace *work, int place_in_it, int row, real factor)
{
    work->chosen[place_in_it] = row;
    work->factors[place_in_it] = factor;
}

static real worst_excess(solver_workspace *work)
{
    real worst[4] = {0, 0, 0, 0};
    int i, k;
    for (i = 0; i < M; i++)
        work->excess[i] = larger(work->v[i] - work->ceiling[i], work->floor[i] - work->v[i]) * URGENCY[i];
    for (i = 0; i + 4 <= M; i += 4)
        for (k = 0; k < 4; k++) worst[k] = larger(work->excess[i + k], worst[k]);
    for (k = 0; k < M % 4; k++) worst[k] = larger(work->excess[i + k], worst[k]);
    return larger(larger(worst[0], worst[1]), larger(worst[2], worst[3]));
}

/* Moves z until every row has a value that it allows, and returns the number of rounds. */
static int find_multipliers(solver_workspace *work, const problem *d, int is_warm, int limit)
{
    real slack = SLACK * peak(work->base, RANK, M), worst, least;
    int factored = 0, rounds = 0, is_bold = 1, before, room, i;
    take_guess(work, d, is_warm);
    for (;;) {
        memcpy(work->v, work->base, sizeof work->v);
        before = work->size;
        if (work->size) {
            int is_dependent = factor_set(work, factored, is_bold), blocked;
            solve_on_set(work, work->base);
            blocked = is_bold ? -1 : step_to_first_limit(work, d);
            factored = blocked >= 0 ? blocked : work->size;
            rounds++;
            if (blocked < 0 && is_dependent && !is_bold) break; /* z is a ray that shows infeasibility */
            for (i = 0; blocked < 0 && i < work->size; i++) choose(work, i, work->set[i].row, -work->wanted[i]);
            if (blocked < 0) combine(work->v, M, H, work->chosen, work->factors, work->size);
            if (is_bold) factored = drop_every_wrong_one(work, d);
        }
        if (rounds >= limit) break;
        is_bold = is_bold && rounds < BOLD_ROUNDS;
        if (work->size < before && !is_bold) continue; /* a careful step starts from a solved set */
        worst = worst_excess(work);
        if (!(worst > slack) && work->size < before) continue;
        if (!(worst > slack) || work->size == CAPACITY) break;
        least = is_bold ? larger(worst * (rounds ? LATER_SHARE : FIRST_SHARE), slack) : worst;
        room = is_bold ? CAPACITY : work->size + 1;
        for (i = 0; i < M && work->size < room; i++)
            if (work->excess[i] >= least) enter(work, d, i, work->v[i] > work->ceiling[i]);
    }
    for (i = 0; i < work->size; i++) work->z[work->set[i].row] = work->set[i].z;
    return rounds;
}

/* The change in x that cancels `slope`, and that takes the equations to their bounds. */
static void descend(solver_workspace *work, const problem *d, const real *slope, int is_at_origin)
{
    int count = 0, j;
    memset(work->move, 0, sizeof work->move);
    for (j = 0; j < N + EQUATIONS; j++) {
        int row = j < N ? 0 : EQUATION[j - N];
        real factor = j < N ? -slope[j] : d->upper[row] - (is_at_origin ? 0 : work->v[row]);
        choose(work, count, j, factor);
        count += factor != 0;
    }
    combine(work->move, N + EQUATIONS, INVERSE, work->chosen, work->factors, count);
}

/* Against the problem's own matrices, and not against H. */
static real measure_rows(solver_workspace *work, const problem *d)
{
    int i;
    for (i = 0; i < work->size; i++) allow(work, d, work->set[i].row, work->z[work->set[i].row]);
    for (i = 0; i < EQUATIONS; i++) allow(work, d, EQUATION[i], work->z[EQUATION[i]]);
    for (i = 0; i < M; i++) work->y[i] = clamped(work->v[i], work->floor[i], work->ceiling[i]);
    return measure(work, d, IS_SINGLE);
}

/* Mends the rounding in x and z, with the same working set. */
static void refine(solver_workspace *work, const problem *d)
{
    int k;
    descend(work, d, work->slope, 0);
    for (k = 0; k < work->size; k++) {
        int row = work->set[k].row;
        work->base[row] = work->v[row] + row_times(&A_ROWS, d->A, row, work->move);
    }
    solve_on_set(work, work->base);
    for (k = 0; k < work->size; k++) {
        real *z = work->z + work->set[k].row;
        choose(work, k, work->set[k].row, -work->wanted[k]);
        *z = clamped(*z + work->wanted[k], work->set[k].least, work->set[k].most);
    }
    combine(work->move, N + EQUATIONS, RESPONSE, work->chosen, work->factors, work->size);
    add_scaled(work->x, 1, work->move, N);
    for (k = 0; k < EQUATIONS; k++) work->z[EQUATION[k]] += work->move[N + k];
    multiply(work->v, &A_ROWS, d->A, work->x);
}

/* Whether z shows that no x of up to REACH times the size of the bounds can meet them. */
static int proves_infeasible(const solver_workspace *work, const problem *d)
{
    real support = 0, terms = 0, size = 0, leak = 0;
    int i;
    for (i = 0; i < M; i++)
        if (work->z[i] != 0) {
            real bound = work->z[i] > 0 ? d->upper[i] : d->lower[i];
            if (ABS(work->z[i] > 0 ? most_z(d, i) : least_z(d, i)) < LARGEST) continue;
            support += work->z[i] * bound;
            terms += ABS(work->z[i] * bound);
            size += ABS(work->z[i]) / ROW_WEIGHTS[i];
        }
    for (i = 0; i < N; i++) leak += ABS(work->pushed[i]) * COLUMN_WEIGHTS[i];
    return size > 0 && support + REACH * terms * (leak / size) < 0;
}

/* With no active row, the accuracy of the inverse bounds the error, so it need not be measured. */
static int is_surely_solved(solver_workspace *work, const problem *d, real *error)
{
    int i;
    if (IS_SINGLE || ACCURACY > TOLERANCE) return 0;
    for (i = 0; i < M; i++)
        if (!(d->lower[i] <= work->base[i] && work->base[i] <= d->upper[i])) return 0;
    *error = ACCURACY * larger(1, peak(d->q, COLUMN_WEIGHTS, N) / LEAST_WEIGHT);
    if (!(*error <= TOLERANCE)) return 0;
    memcpy(work->x, work->move, sizeof work->x);
    memset(work->z, 0, sizeof work->z);
    if (ANSWERS_WITH_Y) memcpy(work->y, work->base, sizeof work->y);
    work->objective = dot(d->q, work->x, N) / 2 + d->constant;
    return 1;
}

static int finish(solver_workspace *work, const problem *d, int is_warm, int limit, int *count, real *error)
{
    int is_singular = IS_SINGULAR, rounds = 0, steps, i;
#if BY_SAMPLE
    if ((is_singular = take_matrices(work, d)) < 0) return SOLVER_BAD_INPUT;
#endif
    memset(work->x, 0, sizeof work->x);
    for (steps = 0; steps < (is_singular ? PROXIMAL_STEPS : 1) && rounds < limit; steps++) {
        int active = 0;
        for (i = 0; i < N; i++) work->slope[i] = d->q[i] - PROXIMAL[i] * work->x[i];
        descend(work, d, work->slope, 1);
        multiply(work->base, &A_ROWS, d->A, work->move);
        if (is_surely_solved(work, d, error)) break;
        rounds += is_singular + find_multipliers(work, d, is_warm || steps, limit - rounds);
        for (i = 0; i < (HAS_SLOPES ? M : work->size); i++) {
            int row = HAS_SLOPES ? i : work->set[i].row;
            choose(work, active, row, -work->z[row]);
            active += work->z[row] != 0;
        }
        combine(work->move, N + EQUATIONS, RESPONSE, work->chosen, work->factors, active);
        memcpy(work->x, work->move, sizeof work->x);
        for (i = 0; i < EQUATIONS; i++) work->z[EQUATION[i]] = work->move[N + i];
        if (active) multiply(work->v, &A_ROWS, d->A, work->x);
        *error = measure_rows(work, d);
        if (*error > TOLERANCE && proves_infeasible(work, d)) {
            *count += rounds;
            return SOLVER_INFEASIBLE;
        }
        if (*error <= TOLERANCE / (IS_SINGLE ? 1 : 100)) break;
    }
    for (steps = 0; steps < REFINEMENTS && *error > TOLERANCE && rounds < limit; steps++) {
        refine(work, d);
        *error = measure_rows(work, d);
    }
    *count += rounds < 1 ? 1 : rounds < limit ? rounds : limit;
    if (ANSWERS_WITH_Y) memcpy(work->x, work->y, (M < N ? M : N) * sizeof *work->x);
    return *error <= TOLERANCE ? SOLVER_SOLVED : SOLVER_STOPPED;
}

/* ---- Vectors and matrices ---- */

/* The rows of a matrix, as runs of neighbouring entries. The rows from `first` up to `last` are
 * stored once more, whole and by columns, as products with them are then quicker. */
typedef struct {
    int rows, is_one_a_row, first, last;
    const real *by_columns;
    const place *first_run; /* of each row */
    const place *column;    /* at which each run begins */
    const place *start;     /* of each run, among the values */
} pattern;

/* One problem: minimise x'Px/2 + q'x + g(Ax). Each of the first PLAIN rows is free between lower
 * and upper, and beyond them costs the slope least or most, and the curvature bend. Without
 * HAS_SLOPES they are constraints. The other rows form groups about the centre lower. */
typedef struct {
    const real *P, *q, *A, *lower, *upper, *least, *most, *bend, *x0, *y0;
    real constant;
} problem;

static const pattern P_ROWS = {N, P_ONE_A_ROW, P_FIRST, P_LAST, P_BY_COLUMNS, P_FIRST_RUN, P_COLUMN, P_START};
static const pattern A_ROWS = {M, A_ONE_A_ROW, A_FIRST, A_LAST, A_BY_COLUMNS, A_FIRST_RUN, A_COLUMN, A_START};

static real larger(real a, real b) { return a > b ? a : b; }
static real smaller(real a, real b) { return a < b ? a : b; }
static real clamped(real x, real low, real high) { return smaller(larger(x, low), high); }

/* Four sums, so that a product need not wait for the last. */
static inline real dot(const real *a, const real *b, int length)
{
    real sums[4] = {0, 0, 0, 0}, rest = 0;
    int i, k;
    for (i = 0; i + 4 <= length; i += 4)
        for (k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
    for (k = 0; k < length - i; k++) rest += a[i + k] * b[i + k];
    return (sums[0] + sums[2]) + (sums[1] + sums[3]) + rest;
}

static inline void add_scaled(real *restrict target, real factor, const real *restrict source, int length)
{
    int i;
    for (i = 0; i < length; i++) target[i] += factor * source[i];
}

/* So that a block of sums stays in registers. */
#if defined(__clang__) || (defined(__GNUC__) && __GNUC__ >= 8)
#define EACH(k, count) _Pragma("GCC unroll 16") for (k = 0; k < (count); k++)
#else
#define EACH(k, count) for (k = 0; k < (count); k++)
#endif

#define COMBINE_BLOCKS(size)                                                \
    for (; i + (size) <= width; i += (size)) {                              \
        real sums[size];                                                    \
        EACH(k, size) sums[k] = out[i + k];                                 \
        for (t = 0; t < count; t++) {                                       \
            const real *row = rows + (order ? order[t] : t) * width + i;    \
            EACH(k, size) sums[k] += factors[t] * row[k];                   \
        }                                                                   \
        EACH(k, size) out[i + k] = sums[k];                                 \
    }

/* out += the sum of factors[t] times row order[t], or times row t if there is no order. */
static inline void combine(real *restrict out, int width, const real *rows, const int *order,
                           const real *factors, int count)
{
    int i = 0, t, k;
    COMBINE_BLOCKS(16)
    COMBINE_BLOCKS(8)
    COMBINE_BLOCKS(4)
    COMBINE_BLOCKS(1)
}

static inline real row_times(const pattern *p, const real *values, int row, const real *x)
{
    real sum = 0;
    int run;
    if (p->is_one_a_row) return values[row] * x[p->column[row]];
    for (run = p->first_run[row]; run < (int)p->first_run[row + 1]; run++) {
        int at = p->start[run], length = p->start[run + 1] - at;
        const real *part = x + p->column[run];
        sum += length == 1 ? values[at] * part[0] : dot(values + at, part, length);
    }
    return sum;
}

static inline void multiply(real *out, const pattern *p, const real *values, const real *x)
{
    int i;
    for (i = 0; i < p->first; i++) out[i] = row_times(p, values, i, x);
    for (i = p->first; i < p->last; i++) out[i] = 0;
    combine(out + p->first, p->last - p->first, p->by_columns, 0, x, N);
    for (i = p->last; i < p->rows; i++) out[i] = row_times(p, values, i, x);
}

/* out = A'z. */
static void multiply_transposed(real *out, const real *A, const real *z)
{
    int i, run;
    memset(out, 0, N * sizeof *out);
    for (i = 0; i < M; i++)
        for (run = A_FIRST_RUN[i]; z[i] != 0 && run < (int)A_FIRST_RUN[i + 1]; run++) {
            int at = A_START[run], length = A_START[run + 1] - at;
            if (length == 1) out[A_COLUMN[run]] += z[i] * A[at];
            else add_scaled(out + A_COLUMN[run], z[i], A + at, length);
        }
}

/* ---- The test of an answer ---- */

static inline real peak(const real *values, const real *weights, int length)
{
    real found[4] = {0, 0, 0, 0};
    int i, k;
    for (i = 0; i + 4 <= length; i += 4)
        for (k = 0; k < 4; k++) found[k] = larger(ABS(values[i + k]) * weights[i + k], found[k]);
    for (k = 0; k < length % 4; k++) found[k] = larger(ABS(values[i + k]) * weights[i + k], found[k]);
    return larger(larger(found[0], found[1]), larger(found[2], found[3]));
}

/* The sizes of the terms in each row and column: |A||x| and |A|'|z|. */
static void find_spans(solver_workspace *work, const real *A)
{
    int i, run, k;
    memset(work->column_spans, 0, sizeof work->column_spans);
    for (i = 0; i < M; i++) {
        work->row_spans[i] = 0;
        for (run = A_FIRST_RUN[i]; run < (int)A_FIRST_RUN[i + 1]; run++)
            for (k = A_START[run]; k < (int)A_START[run + 1]; k++) {
                int j = A_COLUMN[run] + k - A_START[run];
                work->row_spans[i] += ABS(A[k] * work->x[j]);
                work->column_spans[j] += ABS(A[k] * work->z[i]);
            }
    }
}

/* g(y), from the subgradient z. */
static real value_of_rows(const problem *d, const real *y, const real *z)
{
    real value = 0;
    int i, block, first = PLAIN;
    if (!HAS_SLOPES) return 0;
    for (i = 0; i < PLAIN; i++) {
        real excess = y[i] - clamped(y[i], d->lower[i], d->upper[i]);
        value += (z[i] - d->bend[i] * excess / 2) * excess;
    }
    for (block = 0; block < BLOCKS; block++) {
        int end = first + BLOCK[3 * block + 1] * BLOCK[3 * block + 2];
        for (i = first; BLOCK[3 * block] == NORM && i < end; i++) value += z[i] * (y[i] - d->lower[i]);
        first = end;
    }
    return value;
}

/* The worst relative error in Ax = y, in Px + q + A'z = 0 and in the duality gap. v must be Ax, and
 * z a subgradient of g at y. Each row and column is held to its own terms, or if it has none to the
 * largest one's. It leaves Px + q + A'z in work->slope. */
static real measure(solver_workspace *work, const problem *d, int with_spans)
{
    const real *x = work->x, *row_spans = with_spans ? work->row_spans : work->v;
    const real *column_spans = with_spans ? work->column_spans : work->pushed;
    real worst = 0, gap = 0, drift = 0, value = 0, scale = 0, longest, steepest, unit;
    int i;
    multiply(work->slope, &P_ROWS, d->P, x);
    multiply_transposed(work->pushed, d->A, work->z);
    if (with_spans) find_spans(work, d->A);
    longest = peak(row_spans, ROW_WEIGHTS, M);
    steepest = larger(peak(d->q, COLUMN_WEIGHTS, N), peak(work->slope, COLUMN_WEIGHTS, N));
    if (steepest == 0 || peak(work->y, ROW_WEIGHTS, M) == 0) { /* the other side gives the size */
        longest = steepest = larger(longest, steepest);
        scale = longest * steepest;
    }
    for (i = 0; i < M; i++) {
        real weight = ROW_WEIGHTS[i], error = ABS(work->v[i] - work->y[i]);
        real size, span = ABS(row_spans[i]), bound = ABS(work->y[i]);
        if (error == 0) continue;
        /* Far from the origin, rows that contradict each other miss by little of their terms. */
        if (bound > ROUNDED_ZERO) span = smaller(span, LEEWAY * (1 + bound));
        size = weight * span + smaller(weight, longest) + ROUNDING * longest + TINY;
        if (weight * error > worst * size) worst = weight * error / size;
        gap += ABS(work->z[i]) * error;
    }
    for (i = 0; i < N; i++) {
        real weight = COLUMN_WEIGHTS[i], curved = work->slope[i];
        real terms = ABS(curved) + ABS(d->q[i]) + ABS(column_spans[i]);
        real size = weight * terms + smaller(weight, steepest) + ROUNDING * steepest + TINY;
        real error = work->slope[i] = curved + d->q[i] + work->pushed[i];
        if (weight * ABS(error) > worst * size) worst = weight * ABS(error) / size;
        drift += error * x[i];
        value += x[i] * (curved / 2 + d->q[i]);
        scale += ABS(x[i]) * terms;
    }
    unit = ABS(value) + smaller(1, scale / 1000) + LEAST_GAP * scale + TINY;
    work->objective = value + value_of_rows(d, work->y, work->z) + d->constant;
    if (!(gap + ABS(drift) + unit < LARGEST)) return LARGEST; /* a NaN anywhere reaches these sums */
    return larger(worst, 2 * larger(gap, ABS(drift)) / unit);
}

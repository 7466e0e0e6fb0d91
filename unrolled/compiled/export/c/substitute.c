/* ---- Sparse triangular solves ---- */

/* Solves [[P + shift, A'], [A, -step]] b = b. `factors` holds the rows of -L, in the order ORDER,
 * and then 1/D. */
static void substitute(real *b, const real *factors)
{
    int p, k;
    for (p = 0; p < N + M; p++) {
        real sum = b[ORDER[p]];
        for (k = L_START[p]; k < (int)L_START[p + 1]; k++) sum += factors[k] * b[L_COLUMN[k]];
        b[ORDER[p]] = sum;
    }
    for (p = 0; p < N + M; p++) b[p] *= factors[L_SIZE + p];
    for (p = N + M - 1; p >= 0; p--) {
        real value = b[ORDER[p]];
        for (k = L_START[p]; k < (int)L_START[p + 1]; k++) b[L_COLUMN[k]] += factors[k] * value;
    }
}

/* ---- The prox of g ---- */

static real distance(const real *a, const real *b, int length)
{
    real squares = 0;
    int i;
    for (i = 0; i < length; i++) squares += (a[i] - b[i]) * (a[i] - b[i]);
    return SQRT(squares);
}

static void move_towards(real *y, const real *w, const real *centre, real share, int length)
{
    int i;
    for (i = 0; i < length; i++) y[i] = centre[i] + share * (w[i] - centre[i]);
}

static void onto_cone(real *y, const real *w, const real *centre, int size)
{
    real height = w[0] - centre[0], length = distance(w + 1, centre + 1, size - 1);
    real level = larger(0, (height + length) / 2);
    y[0] = centre[0] + larger(level, height);
    move_towards(y + 1, w + 1, centre + 1, length > level ? level / length : 1, size - 1);
}

/* The level rises to its place as the entries below it drop out (Michelot 1986). */
static void onto_simplex(real *y, const real *w, const real *centre, real total, int size)
{
    real level = -LARGEST;
    int pass, i;
    for (pass = 0; pass < size; pass++) {
        real excess = -total, count = 0;
        for (i = 0; i < size; i++)
            if (w[i] - centre[i] > level) {
                excess += w[i] - centre[i];
                count += 1;
            }
        if (!(excess > level * count)) break;
        level = excess / count;
    }
    for (i = 0; i < size; i++) y[i] = centre[i] + larger(0, w[i] - centre[i] - level);
}

/* With the step scale*steps[i] in row i. The rows of a group have one step. */
static void prox(real *y, const real *w, const problem *d, const real *steps, real scale)
{
    int i, block, group;
    for (i = 0; i < PLAIN; i++) {
        y[i] = clamped(w[i], d->lower[i], d->upper[i]);
        if (HAS_SLOPES) {
            real step = scale * steps[i], excess = w[i] - y[i];
            excess -= clamped(excess, d->least[i] * step, d->most[i] * step);
            y[i] += excess / (1 + d->bend[i] * step);
        }
    }
    for (block = 0; block < BLOCKS; block++) {
        int kind = BLOCK[3 * block], size = BLOCK[3 * block + 1];
        for (group = 0; group < (int)BLOCK[3 * block + 2]; group++, i += size) {
            if (kind == CONE) {
                onto_cone(y + i, w + i, d->lower + i, size);
            } else if (HAS_SLOPES && kind == SIMPLEX) {
                onto_simplex(y + i, w + i, d->lower + i, d->most[i], size);
            } else if (HAS_SLOPES) {
                real radius = d->most[i] * (kind == NORM ? scale * steps[i] : 1);
                real length = distance(w + i, d->lower + i, size);
                real inside = length > radius ? radius / length : 1;
                move_towards(y + i, w + i, d->lower + i, kind == NORM ? 1 - inside : inside, size);
            }
        }
    }
}

/* The twins of mpc/margins/powers.py. */

#include "powers.h"

/* Appends `later` to `steps`. They may be the same. */
static void then(int n, Repeated steps, Repeated later)
{
    double next[n * n + 1];
    if (steps.noise) {
        copy(n * n, later.noise, next);
        add_congruence(n, later.power, steps.noise, next);
        copy(n * n, next, steps.noise);
    }
    copy(n * n, later.total, next);
    add_product(n, n, n, later.power, steps.total, next);
    copy(n * n, next, steps.total);
    product(n, n, n, later.power, steps.power, next);
    copy(n * n, next, steps.power);
}

void repeat(int n, const double *A, const double *noise, int count, Repeated steps)
{
    if (count > 1) {
        repeat(n, A, noise, count / 2, steps);
        then(n, steps, steps);
        if (count % 2 == 0) return;
        double identity[n * n + 1];
        set_identity(n, identity);
        then(n, steps, (Repeated){(double *) A, identity, (double *) noise});
        return;
    }
    copy(n * n, A, steps.power);
    set_identity(n, steps.total);
    if (noise) copy(n * n, noise, steps.noise);
}

TWIN(totals_of)
{
    SET_SIZE('t', LENGTH(ARGUMENT(1)));
    const Repeating slopes = REPEATING(ARGUMENT(0), "txx");
    const Index *lengths = INDICES(ARGUMENT(1), "t", INT_MAX);
    const int nx = SIZE('x');
    DECLINE_UNLESS(nx <= SMALL);
    double *totals = RESULT("txx");
    double *power = SCRATCH(nx * nx);
    for (int k = 0; k < SIZE('t'); k++) repeat(nx, at(slopes, k), NULL, lengths[k], (Repeated){power, totals + k * nx * nx});
}

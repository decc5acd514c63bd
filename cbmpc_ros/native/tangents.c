/* The twins that lay derivatives out: those of model/tangents.py, mpc/coarse.py and
 * mpc/margins/sensitivity.py. */

#include "matrices.h"

TWIN(dense)
{
    const double *values = NUMBERS(ARGUMENT(0), "ne");
    SET_SIZE('r', NUMBER(ITEM(ARGUMENT(2), 0)));
    SET_SIZE('c', NUMBER(ITEM(ARGUMENT(2), 1)));
    const int count = SIZE('n'), entries = SIZE('e'), height = SIZE('r'), width = SIZE('c');
    const Index *rows = INDICES(ITEM(ARGUMENT(1), 0), "e", height);
    const Index *columns = INDICES(ITEM(ARGUMENT(1), 1), "e", width);
    double *matrices = RESULT("nrc");
    int is_finite = 1;
    for (int k = 0; k < count; k++, values += entries, matrices += height * width)
        for (int i = 0; i < entries; i++) {
            if (isfinite(values[i]))
                matrices[rows[i] * width + columns[i]] = values[i];
            else
                is_finite = 0;
        }
    OBJECT_RESULT(PyBool_FromLong(is_finite));
}

TWIN(widened)
{
    const double *contexts = NUMBERS(ARGUMENT(0), "nc");
    const double *means = NUMBERS(ARGUMENT(1), "tc");
    const double *totals = NUMBERS(ARGUMENT(2), "txx");
    const int count = SIZE('n'), width = SIZE('c'), nx = SIZE('x'), fine = count - 1 - SIZE('t');
    const Index *rows = INDICES(ITEM(ARGUMENT(3), 0), "e", nx);
    const Index *columns = INDICES(ITEM(ARGUMENT(3), 1), "e", nx);
    const double tail_weight = NUMBER(ARGUMENT(4));
    const int entries = SIZE('e');
    DECLINE_UNLESS(fine >= 0 && width > 0);
    SET_SIZE('w', 2 * width + 3 + entries);
    double *row = RESULT("nw");
    double span = 1.0;
    for (int k = 0; k < count; k++) {
        const double *context = contexts + k * width;
        const int is_long = fine <= k && k < count - 1;
        /* A context begins with its step. */
        const double length = is_long ? context[width] - context[0] : 1.0;
        copy(width, context, row);
        copy(width, is_long ? means + (k - fine) * width : context, row + width);
        row += 2 * width;
        *row++ = is_long ? length * tail_weight : 1.0;
        *row++ = k == fine;
        *row++ = span;
        for (int i = 0; i < entries; i++)
            *row++ = is_long ? totals[((k - fine) * nx + rows[i]) * nx + columns[i]] : rows[i] == columns[i];
        span = length;
    }
}

TWIN(stretched_tangent)
{
    const double *states = NUMBERS(ARGUMENT(0), "nx");
    const double *following = NUMBERS(FIELD(ARGUMENT(1), following), "nx");
    const double *jacobians = NUMBERS(FIELD(ARGUMENT(1), jacobians), "nxz");
    const double *sums = NUMBERS(ARGUMENT(2), "ne");
    const int count = SIZE('n'), nx = SIZE('x'), n = SIZE('z'), entries = SIZE('e');
    const Index *rows = INDICES(ITEM(ARGUMENT(3), 0), "e", nx);
    const Index *columns = INDICES(ITEM(ARGUMENT(3), 1), "e", nx);
    DECLINE_UNLESS(nx <= n && nx <= SMALL);
    double *ends = RESULT("nx");
    double *slopes = RESULT("nxz");
    double *total = SCRATCH(nx * nx);
    double *moves = SCRATCH(nx * n);
    copy(count * nx, following, ends);
    copy(count * nx * n, jacobians, slopes);
    for (int k = 0; k < count; k++) {
        int is_single = 1;
        for (int i = 0; i < entries; i++) is_single &= sums[k * entries + i] == (rows[i] == columns[i]);
        if (is_single) continue;
        set_identity(nx, total);
        for (int i = 0; i < entries; i++) total[rows[i] * nx + columns[i]] = sums[k * entries + i];
        for (int i = 0; i < nx; i++) moves[i] = following[k * nx + i] - states[k * nx + i];
        for (int i = 0; i < nx; i++) ends[k * nx + i] = states[k * nx + i] + dot(nx, total + i * nx, moves);
        double *slope = slopes + k * nx * n;
        copy(nx * n, slope, moves);
        for (int i = 0; i < nx; i++) moves[i * n + i] -= 1;
        product(nx, nx, n, total, moves, slope);
        for (int i = 0; i < nx; i++) slope[i * n + i] += 1;
    }
}

TWIN(sparse_product)
{
    PyObject *sensitivity = ARGUMENT(0);
    const double *features = NUMBERS(ARGUMENT(1), "ne");
    const double *error = NUMBERS(ARGUMENT(2), "pw");
    SET_SIZE('r', NUMBER(FIELD(sensitivity, _count)));
    const int count = SIZE('n'), entries = SIZE('e'), height = SIZE('r'), width = SIZE('w');
    const Index *rows = INDICES(FIELD(sensitivity, _rows), "e", height);
    const Index *columns = INDICES(FIELD(sensitivity, _columns), "e", SIZE('p'));
    double *moved = RESULT("nrw");
    for (int k = 0; k < count; k++, features += entries, moved += height * width)
        for (int i = 0; i < entries; i++) {
            double *restrict to = moved + rows[i] * width;
            const double *restrict from = error + columns[i] * width;
            for (int j = 0; j < width; j++) to[j] += features[i] * from[j];
        }
}

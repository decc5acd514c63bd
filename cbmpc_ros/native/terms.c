/* The twins that turn errors into margins: those of terms.py, curvature.py and tightening.py in
 * mpc/margins, and `variance_along`. */

#include "matrices.h"

TWIN(constraint_error)
{
    const double *errors = NUMBERS(ARGUMENT(1), "nxw");
    const Repeating normals = REPEATING(ARGUMENT(0), "ngx");
    const double *direct = ARGUMENT(2) == Py_None ? NULL : NUMBERS(ARGUMENT(2), "ngw");
    const int nx = SIZE('x'), ng = SIZE('g'), width = SIZE('w');
    DECLINE_UNLESS(nx <= SMALL && width > 0);
    double *mean = RESULT("ng");
    double *variance = RESULT("ng");
    double *moved = SCRATCH(ng * width);
    for (int k = 0; k < SIZE('n'); k++) {
        product(ng, nx, width, at(normals, k), errors + k * nx * width, moved);
        for (int i = 0; direct && i < ng * width; i++) moved[i] += direct[k * ng * width + i];
        for (int i = 0; i < ng; i++) {
            const double *spread = moved + i * width + 1;
            mean[k * ng + i] = moved[i * width];
            variance[k * ng + i] = dot(width - 1, spread, spread);
        }
    }
}

TWIN(variance_along)
{
    const double *covariances = NUMBERS(ARGUMENT(1), "nxx");
    const Repeating rows = REPEATING(ARGUMENT(0), "ngx");
    const int nx = SIZE('x'), ng = SIZE('g');
    DECLINE_UNLESS(nx <= SMALL);
    double *variance = RESULT("ng");
    double *weighed = SCRATCH(ng * nx);
    for (int k = 0; k < SIZE('n'); k++) {
        product(ng, nx, nx, at(rows, k), covariances + k * nx * nx, weighed);
        for (int i = 0; i < ng; i++) variance[k * ng + i] = maximum(dot(nx, weighed + i * nx, at(rows, k) + i * nx), 0.0);
    }
}

TWIN(convex_factors)
{
    const double *hessians = NUMBERS(ARGUMENT(0), "nrss");
    SET_SIZE('x', NUMBER(ARGUMENT(2)));
    const int count = SIZE('n') * SIZE('r'), used = SIZE('s'), nx = SIZE('x');
    const Index *columns = INDICES(ARGUMENT(1), "s", nx);
    DECLINE_UNLESS(used <= SMALL / 2);
    double *factors = RESULT("nrsx");
    double *axes = SCRATCH(count * used * used);
    double *values = SCRATCH(count * used);
    for (int i = 0; i < count * used * used; i++) axes[i] = fabs(hessians[i]) < 1e100 ? hessians[i] : 0.0;
    decompose(call, count, used, axes, values);
    for (int row = 0; row < count * used; row++) {
        const double root = sqrt(maximum(values[row], 0.0) / 2);
        for (int j = 0; j < used; j++) factors[row * nx + columns[j]] = root * axes[row * used + j];
    }
}

TWIN(curvature_bound)
{
    const double *factors = NUMBERS(ARGUMENT(0), "nrsx");
    const double *errors = NUMBERS(FIELD(ARGUMENT(1), errors), "nxw");
    const double *covariances = NUMBERS(FIELD(ARGUMENT(1), covariances), "nxx");
    const double quantile = NUMBER(ARGUMENT(2));
    const int nx = SIZE('x'), width = SIZE('w'), curved = SIZE('r'), used = SIZE('s');
    DECLINE_UNLESS(nx <= SMALL && width > 0);
    double *bound = RESULT("nr");
    double *bent = SCRATCH(used * width);
    double *weighed = SCRATCH(used * nx);
    for (int k = 0; k < SIZE('n'); k++)
        for (int r = 0; r < curved; r++, factors += used * nx) {
            product(used, nx, width, factors, errors + k * nx * width, bent);
            product(used, nx, nx, factors, covariances + k * nx * nx, weighed);
            double bias = 0.0, variance = 0.0;
            for (int i = 0; i < used; i++) {
                const double *row = bent + i * width;
                bias += row[0] * row[0];
                variance += dot(width - 1, row + 1, row + 1) + maximum(dot(nx, weighed + i * nx, factors + i * nx), 0.0);
            }
            const double reach = sqrt(bias) + quantile * sqrt(variance);
            bound[k * curved + r] = reach * reach;
        }
}

/* The parts of a `Contribution`. */
enum { MEAN, VARIANCE, BOUND, NOISE, PARTS };

TWIN(combined)
{
    const double *delta = NUMBERS(ARGUMENT(1), "ng");
    const double quantile = NUMBER(ARGUMENT(2));
    const int count = SIZE('n') * SIZE('g');
    double(*sums)[count + 1] = (void *) SCRATCH(PARTS * (count + 1));
    for (int term = 0; term < LENGTH(ARGUMENT(0)); term++) {
        PyObject *contribution = ITEM(ARGUMENT(0), term);
        for (int part = 0; part < PARTS; part++) {
            PyObject *value = ITEM(contribution, part);
            if (PyFloat_CheckExact(value) && NUMBER(value) == 0.0) continue;
            const double *entries = NUMBERS(value, "ng");
            for (int i = 0; i < count; i++) sums[part][i] += entries[i];
        }
    }
    double *margins = RESULT("ng");
    double *for_noise = RESULT("ng");
    double *for_parameters = RESULT("ng");
    for (int i = 0; i < count; i++) {
        const double width = quantile * sqrt(sums[VARIANCE][i]);
        for_noise[i] = quantile * sqrt(sums[NOISE][i]);
        const double least = maximum(delta[i], for_noise[i]);
        margins[i] = sums[MEAN][i] + sqrt(least * least + width * width) + sums[BOUND][i];
        for_parameters[i] = sums[MEAN][i] + width + sums[BOUND][i];
    }
}

TWIN(capped)
{
    const double *needed = NUMBERS(FIELD(ARGUMENT(0), margins), "ng");
    const double *for_noise = NUMBERS(FIELD(ARGUMENT(0), for_noise), "ng");
    const double *for_parameters = NUMBERS(FIELD(ARGUMENT(0), for_parameters), "ng");
    const double *delta = NUMBERS(ARGUMENT(1), "ng");
    const double widest = NUMBER(ARGUMENT(2));
    const int ng = SIZE('g'), count = SIZE('n') * ng;
    double *margins = RESULT("ng");
    double *priorities = RESULT("ng");
    Index *causes = INDEX_RESULT("ng");
    double most = -INFINITY;
    for (int first = 0; first < count; first += ng)
        for (int i = first; i < first + ng; i++) {
            margins[i] = maximum(known_min(needed[i], widest), delta[i]);
            const double inflation = margins[i] / maximum(delta[i], known_min(for_noise[i - first], margins[i]));
            priorities[i] = inflation * inflation;
            most = maximum(most, priorities[i]);
            /* The first of the largest, as which NumPy counts a NaN. */
            causes[i] = !(for_noise[i] <= delta[i]);
            if (for_noise[i] == for_noise[i] && !(for_parameters[i] <= maximum(delta[i], for_noise[i]))) causes[i] = 2;
        }
    for (int i = 0; i < count; i++) priorities[i] = most / priorities[i];
}

TWIN(penalty)
{
    const double *g = NUMBERS(ARGUMENT(0), "ng");
    const double *margins = NUMBERS(ARGUMENT(1), "ng");
    const double *priorities = ARGUMENT(2) == Py_None ? NULL : NUMBERS(ARGUMENT(2), "ng");
    const double c1 = NUMBER(ARGUMENT(3)), c2 = NUMBER(ARGUMENT(4));
    double sum = 0.0;
    for (int i = 0, count = SIZE('n') * SIZE('g'); i < count; i++) {
        const double rho = maximum(g[i] - 1 + margins[i], 0.0);
        sum += (priorities ? priorities[i] : 1.0) * (c1 + c2 * rho) * rho;
    }
    OBJECT_RESULT(PyFloat_FromDouble(sum));
}

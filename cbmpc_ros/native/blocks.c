/* The twins of the belief's update: those of regression.py, blocks.py, trial_fit.py and running.py
 * in learning, and of mpc/foresight.py. */

#include "matrices.h"

TWIN(residuals)
{
    PyObject *self = ARGUMENT(0);
    const double *states = NUMBERS(FIELD(ARGUMENT(1), next_states), "sx");
    const double *rewards = NUMBERS(FIELD(ARGUMENT(1), rewards), "sr");
    const double *predicted = NUMBERS(ARGUMENT(2), "so");
    const double *features = NUMBERS(ARGUMENT(3), "se");
    const double *theta = NUMBERS(ARGUMENT(4), "p");
    const double *mean = NUMBERS(FIELD(self, mean), "p");
    const int nx = SIZE('x'), outputs = SIZE('o'), entries = SIZE('e');
    const Index *rows = INDICES(ITEM(FIELD(self, _pattern), 0), "e", outputs);
    const Index *columns = INDICES(ITEM(FIELD(self, _pattern), 1), "e", SIZE('p'));
    const int is_linear = NUMBER(FIELD(self, is_linear));
    SET_SIZE('o', nx + SIZE('r'));
    double *residuals = RESULT("so");
    for (int k = 0; k < SIZE('s'); k++, residuals += outputs, features += entries) {
        copy(nx, states + k * nx, residuals);
        copy(outputs - nx, rewards + k * (outputs - nx), residuals + nx);
        for (int i = 0; i < outputs; i++) residuals[i] -= predicted[k * outputs + i];
        for (int i = 0; i < entries && !is_linear; i++)
            residuals[rows[i]] += features[i] * (theta[columns[i]] - mean[columns[i]]);
    }
}

TWIN(block_rows)
{
    PyObject *batch = FIELD(ARGUMENT(0), batch);
    const double *roots = NUMBERS(FIELD(ARGUMENT(0), root), "bpp");
    const double *residuals = NUMBERS(ARGUMENT(1), "so");
    const double *features = NUMBERS(ARGUMENT(2), "se");
    const int steps = SIZE('s'), all_outputs = SIZE('o'), entries = SIZE('e'), n = SIZE('p');
    DECLINE_UNLESS(n <= SMALL);
    SET_SIZE('w', all_outputs + 1);
    const double *weights = NUMBERS(ARGUMENT(3), "w");
    const Index *outputs = INDICES(FIELD(batch, outputs), "bq", all_outputs + 1);
    const Index *places = INDICES(FIELD(batch, features), "bqp", entries + 1);
    const int own = SIZE('q');
    SET_SIZE('m', n + 1);
    double *row = RESULT("bsqm");
    Flag *valid = FLAG_RESULT("bsq");
    double *gathered = SCRATCH(own * n);
    double *regressors = SCRATCH(own * n);
    for (int b = 0, count = SIZE('b'); b < count; b++, outputs += own, places += own * n)
        for (int k = 0; k < steps; k++) {
            for (int i = 0; i < own * n; i++) gathered[i] = places[i] < entries ? features[k * entries + places[i]] : 0.0;
            product(own, n, n, gathered, roots + b * n * n, regressors);
            for (int i = 0; i < own; i++, row += n + 1, valid++) {
                const double weight = weights[outputs[i]];
                copy(n, regressors + i * n, row);
                row[n] = outputs[i] < all_outputs ? residuals[k * all_outputs + outputs[i]] : 0.0;
                int is_valid = weight > 0;
                for (int j = 0; j <= n; j++) {
                    row[j] *= weight;
                    is_valid &= fabs(row[j]) < 1e100;
                }
                *valid = is_valid;
                if (!is_valid) clear(n + 1, row);
            }
        }
}

TWIN(discounted)
{
    const double *values = NUMBERS(FIELD(ARGUMENT(0), values), "bsqm");
    const Flag *valid = FLAGS(FIELD(ARGUMENT(0), valid), "bsq");
    const double *discount = NUMBERS(ARGUMENT(1), "bq");
    const int blocks = SIZE('b'), steps = SIZE('s'), own = SIZE('q'), width = SIZE('m');
    double *rows = RESULT("bsqm");
    double *counts = RESULT("b");
    for (int b = 0; b < blocks; b++)
        for (int i = 0; i < own; i++) {
            const double root = sqrt(discount[b * own + i]);
            int count = 0;
            for (int k = 0; k < steps; k++) {
                const int row = (b * steps + k) * own + i;
                count += valid[row];
                for (int j = row * width; j < (row + 1) * width; j++) rows[j] = values[j] / root;
            }
            counts[b] += count / discount[b * own + i];
        }
}

/* Returns how many of a matrix's first rows are zero below the diagonal. */
static int triangular_rows(int m, int n, const double *A)
{
    for (int i = 0; i < m && i < n; i++)
        for (int j = 0; j < i; j++)
            if (A[i * n + j] != 0.0) return i;
    return m < n ? m : n;
}

TWIN(upper_triangle)
{
    const double *matrices = NUMBERS(ARGUMENT(0), "bmn");
    const int m = SIZE('m'), n = SIZE('n'), kept = m < n ? m : n;
    DECLINE_UNLESS(n <= SMALL);
    SET_SIZE('k', kept);
    double *triangles = RESULT("bkn");
    double *work = SCRATCH(m * n);
    for (int b = 0, count = SIZE('b'); b < count; b++) {
        copy(m * n, matrices + b * m * n, work);
        triangulate(m, n, triangular_rows(m, n, work), work);
        /* LAPACK scales its sums of squares, and so reaches further. */
        for (int i = 0; i < kept; i++) DECLINE_UNLESS(isfinite(work[i * n + i]));
        copy(kept * n, work, triangles + b * kept * n);
    }
}

/* Writes R⁻¹ and d, of the triangle [[R, d], [0, e]] of n parameters. */
static void split(Call *call, int n, const double *triangle, double *inverse, double *vector)
{
    double matrix[n * n + 1];
    copy_block(n, n, triangle, n + 1, matrix, n);
    copy_block(n, 1, triangle + n, n + 1, vector, 1);
    set_identity(n, inverse);
    DECLINE_UNLESS(solve(n, n, matrix, inverse));
}

TWIN(solved)
{
    const double *roots = NUMBERS(ARGUMENT(0), "bpp");
    const int n = SIZE('p');
    DECLINE_UNLESS(n <= SMALL);
    SET_SIZE('m', n + 1);
    const double *triangles = NUMBERS(ARGUMENT(1), "bmm");
    double *inverse = RESULT("bpp");
    double *factor = RESULT("bpp");
    double *shift = RESULT("bp");
    double vector[n + 1];
    for (int b = 0, count = SIZE('b'); b < count; b++, inverse += n * n, factor += n * n) {
        split(call, n, triangles + b * (n + 1) * (n + 1), inverse, vector);
        product(n, n, n, roots + b * n * n, inverse, factor);
        product(n, n, 1, factor, vector, shift + b * n);
    }
}

TWIN(centre_of)
{
    const double *triangles = NUMBERS(ARGUMENT(0), "bmm");
    const int n = SIZE('m') - 1;
    SET_SIZE('p', n);
    DECLINE_UNLESS(n <= SMALL);
    double *centre = RESULT("bp");
    double matrix[n * n + 1];
    for (int b = 0, count = SIZE('b'); b < count; b++, triangles += (n + 1) * (n + 1), centre += n) {
        copy_block(n, n, triangles, n + 1, matrix, n);
        copy_block(n, 1, triangles + n, n + 1, centre, 1);
        DECLINE_UNLESS(solve(n, 1, matrix, centre));
    }
}

TWIN(whitened_rows)
{
    const double *triangles = NUMBERS(ARGUMENT(0), "bmm");
    const double *rows = NUMBERS(ARGUMENT(1), "brm");
    const int n = SIZE('m') - 1, length = SIZE('r');
    SET_SIZE('p', n);
    DECLINE_UNLESS(n <= SMALL);
    double *regressors = RESULT("brp");
    double *targets = RESULT("br");
    double *given = SCRATCH(length * n);
    double inverse[n * n + 1], vector[n + 1];
    for (int b = 0, count = SIZE('b'); b < count; b++, regressors += length * n) {
        split(call, n, triangles + b * (n + 1) * (n + 1), inverse, vector);
        copy_block(length, n, rows, n + 1, given, n);
        product(length, n, n, given, inverse, regressors);
        product(length, n, 1, regressors, vector, targets);
        for (int i = 0; i < length; i++, rows += n + 1, targets++) *targets = rows[n] - *targets;
    }
}

TWIN(trial_solution)
{
    PyObject *self = ARGUMENT(0);
    const double *weights = NUMBERS(ARGUMENT(1), "bsq");
    const int length = SIZE('s') * SIZE('q');
    SET_SIZE('r', length);
    const double *regressors = NUMBERS(FIELD(self, regressors), "brp");
    const int n = SIZE('p');
    DECLINE_UNLESS(n <= SMALL);
    const double *targets = NUMBERS(FIELD(self, targets), "br");
    double *residuals = RESULT("bsq");
    double *spread = RESULT("bsqp");
    double *step = RESULT("bp1");
    double *triangle = RESULT("bpp");
    double *distance = RESULT("b");
    double *volume = RESULT("b");
    double *stacked = SCRATCH((length + n) * n);
    double *weighed = SCRATCH(length);
    double inverse[n * n + 1], move[n + 1];
    for (int b = 0, count = SIZE('b'); b < count; b++, step += n) {
        const double *own = regressors + b * length * n;
        double *own_spread = spread + b * length * n;
        set_identity(n, stacked);
        int height = n;
        for (int i = 0; i < length; i++) {
            const double weight = weights[b * length + i];
            weighed[i] = weight * targets[b * length + i];
            /* Many outputs, such as a position, say nothing of any parameter. */
            double size = 0.0;
            for (int j = 0; j < n; j++) size += fabs(stacked[height * n + j] = sqrt(weight) * own[i * n + j]);
            height += size != 0.0;
        }
        triangulate(height, n, n, stacked);
        for (int i = 0; i < n; i++) volume[b] += log(stacked[i * n + i] * stacked[i * n + i]);
        copy(n * n, stacked, triangle + b * n * n);
        set_identity(n, inverse);
        DECLINE_UNLESS(isfinite(volume[b]) && solve(n, n, stacked, inverse));
        product(length, n, n, own, inverse, own_spread);
        product(1, length, n, weighed, own_spread, move);
        product(length, n, 1, own_spread, move, residuals + b * length);
        for (int i = b * length; i < (b + 1) * length; i++) residuals[i] = targets[i] - residuals[i];
        product(n, n, 1, inverse, move, step);
        distance[b] = dot(n, step, step);
    }
}

TWIN(foreseen_rows)
{
    PyObject *blocks = ARGUMENT(0);
    const double *inverses = NUMBERS(FIELD(blocks, inverse), "bpp");
    const int n = SIZE('p');
    DECLINE_UNLESS(n <= SMALL);
    SET_SIZE('m', n + 1);
    const double *triangle = NUMBERS(FIELD(blocks, triangle), "bmm");
    const double *row = NUMBERS(FIELD(ARGUMENT(1), values), "b1qm");
    const double *before = NUMBERS(ARGUMENT(2), "2o");
    const int size = SIZE('o'), own = SIZE('q');
    const Index *output = INDICES(FIELD(FIELD(blocks, batch), outputs), "bq", size + 1);
    double *found = RESULT("2o");
    copy(2 * size, before, found);
    double whitened[n + 1], vector[n + 1];
    for (int b = 0, count = SIZE('b'); b < count; b++, triangle += (n + 1) * (n + 1)) {
        copy_block(n, 1, triangle + n, n + 1, vector, 1);
        for (int i = 0; i < own; i++, row += n + 1, output++) {
            if (*output == size) continue;
            product(1, n, n, row, inverses + b * n * n, whitened);
            found[*output] = row[n] - dot(n, whitened, vector);
            found[size + *output] = dot(n, whitened, whitened);
        }
    }
}

TWIN(surprise)
{
    const double *errors = NUMBERS(ARGUMENT(0), "o");
    const double *doubt = NUMBERS(ARGUMENT(1), "o");
    const double *level = NUMBERS(ARGUMENT(2), "o");
    const double *before = NUMBERS(ARGUMENT(3), "o");
    const double kept = NUMBER(ARGUMENT(4));
    double *recent = RESULT("o");
    double largest = 0.0, widest = 0.0;
    for (int i = 0, count = SIZE('o'); i < count; i++) {
        const double surprise = errors[i] / sqrt(level[i] * level[i] + doubt[i]);
        recent[i] = kept * before[i] + sqrt(1 - kept * kept) * surprise;
        largest = maximum(largest, maximum(fabs(surprise), fabs(recent[i])));
        widest = maximum(widest, doubt[i]);
    }
    OBJECT_RESULT(PyFloat_FromDouble(largest));
    OBJECT_RESULT(PyFloat_FromDouble(widest));
}

TWIN(symmetric_root)
{
    const double *squares = NUMBERS(ARGUMENT(0), "bpp");
    const int count = SIZE('b'), n = SIZE('p');
    DECLINE_UNLESS(n <= SMALL / 4);
    double *root = RESULT("bpp");
    double *axes = SCRATCH(count * n * n);
    double *values = SCRATCH(count * n);
    double scaled[n * n + 1];
    copy(count * n * n, squares, axes);
    decompose(call, count, n, axes, values);
    for (int b = 0; b < count; b++, axes += n * n, root += n * n) {
        for (int i = 0; i < n; i++)
            for (int j = 0; j < n; j++) scaled[i * n + j] = sqrt(maximum(values[b * n + i], 0.0)) * axes[i * n + j];
        add_transposed_product(n, n, n, scaled, axes, root);
    }
}

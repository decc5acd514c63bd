#include "matrices.h"

/* Four neighbours in a row, which need not be aligned. */
typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

/* Adds to so many rows of C. The entry (i, j) of A is at A[i * down + j * across]. Each sum runs in
 * the order of j, so its value does not depend on the part of this function that makes it. */
static inline __attribute__((always_inline)) void add_rows(
    const int rows, int k, int n, const double *A, int down, int across, const double *B, double *C)
{
    int column = 0;
    for (; column + 4 <= n; column += 4) {
        Four sums[4];
#pragma GCC unroll 4
        for (int i = 0; i < rows; i++) sums[i] = *(Four *) (C + i * n + column);
        for (int j = 0; j < k; j++) {
            const Four b = *(const Four *) (B + j * n + column);
#pragma GCC unroll 4
            for (int i = 0; i < rows; i++) sums[i] += A[i * down + j * across] * b;
        }
#pragma GCC unroll 4
        for (int i = 0; i < rows; i++) *(Four *) (C + i * n + column) = sums[i];
    }
    for (; column < n; column++) {
        double sums[4];
#pragma GCC unroll 4
        for (int i = 0; i < rows; i++) sums[i] = C[i * n + column];
        for (int j = 0; j < k; j++) {
#pragma GCC unroll 4
            for (int i = 0; i < rows; i++) sums[i] += A[i * down + j * across] * B[j * n + column];
        }
#pragma GCC unroll 4
        for (int i = 0; i < rows; i++) C[i * n + column] = sums[i];
    }
}

static void add_strided(int m, int k, int n, const double *A, int down, int across, const double *B, double *C)
{
    int i = 0;
    for (; i + 4 <= m; i += 4) add_rows(4, k, n, A + i * down, down, across, B, C + i * n);
    for (; i + 2 <= m; i += 2) add_rows(2, k, n, A + i * down, down, across, B, C + i * n);
    for (; i < m; i++) add_rows(1, k, n, A + i * down, down, across, B, C + i * n);
}

void add_product(int m, int k, int n, const double *A, const double *B, double *C)
{
    add_strided(m, k, n, A, k, 1, B, C);
}

void add_transposed_product(int m, int k, int n, const double *A, const double *B, double *C)
{
    add_strided(m, k, n, A, 1, m, B, C);
}

void product(int m, int k, int n, const double *A, const double *B, double *C)
{
    clear(m * n, C);
    add_product(m, k, n, A, B, C);
}

void add_congruence(int n, const double *A, const double *P, double *C)
{
    double left[n * n + 1], right[n * n + 1];
    product(n, n, n, A, P, left);
    transpose(n, n, A, right);
    add_product(n, n, n, left, right, C);
}

void transpose(int m, int n, const double *A, double *B)
{
    for (int i = 0; i < m; i++)
        for (int j = 0; j < n; j++) B[j * m + i] = A[i * n + j];
}

void copy_block(int m, int n, const double *from, int from_width, double *to, int to_width)
{
    for (int i = 0; i < m; i++) copy(n, from + i * from_width, to + i * to_width);
}

void set_identity(int n, double *A)
{
    clear(n * n, A);
    for (int i = 0; i < n; i++) A[i * n + i] = 1.0;
}

static inline void subtract(int n, double times, const double *restrict from, double *restrict to)
{
    for (int i = 0; i < n; i++) to[i] -= times * from[i];
}

static void swap(int n, double *a, double *b)
{
    for (int i = 0; i < n; i++) {
        const double kept = a[i];
        a[i] = b[i];
        b[i] = kept;
    }
}

/* Gaussian elimination with row exchanges. */
int solve(int m, int n, double *A, double *B)
{
    for (int j = 0; j < m; j++) {
        int pivot = j;
        for (int i = j + 1; i < m; i++)
            if (fabs(A[i * m + j]) > fabs(A[pivot * m + j])) pivot = i;
        if (A[pivot * m + j] == 0.0) return 0;
        if (pivot != j) {
            swap(m, A + j * m, A + pivot * m);
            swap(n, B + j * n, B + pivot * n);
        }
        for (int i = j + 1; i < m; i++) {
            if (A[i * m + j] == 0.0) continue;
            const double times = A[i * m + j] / A[j * m + j];
            subtract(m - j - 1, times, A + j * m + j + 1, A + i * m + j + 1);
            subtract(n, times, B + j * n, B + i * n);
        }
    }
    for (int j = m - 1; j >= 0; j--) {
        for (int i = 0; i < n; i++) B[j * n + i] /= A[j * m + j];
        for (int i = 0; i < j; i++) subtract(n, A[i * m + j], B + j * n, B + i * n);
    }
    return 1;
}

/* Householder's reflections. A triangle with a few rows below it costs only those rows' work. */
void triangulate(int m, int n, int first_full, double *A)
{
    double along[n + 1];
    for (int j = 0; j < n && j < m; j++) {
        double *top = A + j * n + j;
        const int rest = n - j - 1;
        const int first = j + 1 > first_full ? j + 1 : first_full;
        double below = 0.0;
        for (int i = first; i < m; i++) below += A[i * n + j] * A[i * n + j];
        if (below != 0.0) {
            const double diagonal = -copysign(sqrt(top[0] * top[0] + below), top[0]);
            const double unit = 1 / (top[0] - diagonal);
            const double weight = (diagonal - top[0]) / diagonal;
            copy(rest, top + 1, along);
            for (int i = first; i < m; i++) subtract(rest, -unit * A[i * n + j], A + i * n + j + 1, along);
            subtract(rest, weight, along, top + 1);
            for (int i = first; i < m; i++) subtract(rest, weight * unit * A[i * n + j], along, A + i * n + j + 1);
            top[0] = diagonal;
        }
        for (int i = first; i < m; i++) A[i * n + j] = 0.0;
        if (top[0] < 0)
            for (int i = 0; i <= rest; i++) top[i] = -top[i];
    }
}

/* Jacobi's method takes the same steps for any matrix, so each entry is a vector over several. */
#define TOGETHER 8
#define MOST_SWEEPS 30
typedef double Several __attribute__((vector_size(TOGETHER * sizeof(double)), aligned(8), may_alias));

static inline void turn(Several *a, Several *b, const Several *cosine, const Several *sine)
{
    const Several first = *a;
    *a = *cosine * first - *sine * *b;
    *b = *sine * first + *cosine * *b;
}

/* Turns the axes p and q of A, and those of V with them, so that A's entry (p, q) is zero. */
static void rotate(int n, Several *A, Several *V, int p, int q)
{
    const Several off = A[p * n + q];
    const Several gap = (A[q * n + q] - A[p * n + p]) / 2;
    Several tangent, cosine;
    for (int i = 0; i < TOGETHER; i++) {
        /* The least normal number keeps 0/0 out. */
        const double reach = fabs(gap[i]) + sqrt(gap[i] * gap[i] + off[i] * off[i]) + DBL_MIN;
        tangent[i] = off[i] / copysign(reach, gap[i]);
        cosine[i] = 1 / sqrt(1 + tangent[i] * tangent[i]);
    }
    const Several sine = tangent * cosine;
    A[p * n + p] -= tangent * off;
    A[q * n + q] += tangent * off;
    A[p * n + q] = A[q * n + p] = (Several){0};
    for (int k = 0; k < n; k++) {
        turn(V + p * n + k, V + q * n + k, &cosine, &sine);
        if (k == p || k == q) continue;
        turn(A + p * n + k, A + q * n + k, &cosine, &sine);
        A[k * n + p] = A[p * n + k];
        A[k * n + q] = A[q * n + k];
    }
}

/* Rotates each entry away that is above rounding, and says whether there was one. */
static int sweep(int n, Several *A, Several *V)
{
    int has_turned = 0;
    for (int p = 0; p < n; p++)
        for (int q = p + 1; q < n; q++) {
            int matters = 0;
            for (int i = 0; i < TOGETHER; i++) {
                /* The largest entry of each matrix is 1. */
                if (fabs(A[p * n + q][i]) < DBL_EPSILON / 16) A[p * n + q][i] = 0.0;
                matters |= A[p * n + q][i] != 0.0;
            }
            if (matters) rotate(n, A, V, p, q);
            has_turned |= matters;
        }
    return has_turned;
}

void decompose(Call *call, int count, int n, double *matrices, double *values)
{
    Several *A = (Several *) SCRATCH(2 * n * n * TOGETHER);
    Several *V = A + n * n;
    for (int first = 0; first < count; first += TOGETHER) {
        const int lanes = count - first < TOGETHER ? count - first : TOGETHER;
        double sizes[TOGETHER];
        clear(2 * n * n * TOGETHER, (double *) A);
        for (int i = 0; i < lanes; i++) {
            const double *own = matrices + (first + i) * n * n;
            sizes[i] = DBL_MIN;
            for (int j = 0; j < n * n; j++) sizes[i] = maximum(sizes[i], fabs(own[j]));
            DECLINE_UNLESS(isfinite(sizes[i]));
            for (int j = 0; j < n * n; j++) A[j][i] = own[j] / sizes[i];
            for (int j = 0; j < n; j++) V[j * n + j][i] = 1.0;
        }
        for (int sweeps = 0; sweep(n, A, V); sweeps++) DECLINE_UNLESS(sweeps < MOST_SWEEPS);
        for (int i = 0; i < lanes; i++) {
            for (int j = 0; j < n * n; j++) matrices[(first + i) * n * n + j] = V[j][i];
            for (int j = 0; j < n; j++) values[(first + i) * n + j] = A[j * n + j][i] * sizes[i];
        }
    }
}

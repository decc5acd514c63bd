/* Small dense matrices, stored by rows. A call of BLAS costs more than such a product does. */

#include "call.h"

/* With more rows or columns than this, BLAS is the faster, so twins leave those to their statements. */
#define SMALL 48

/* C = A·B, where A has m rows and k columns, and B has n columns. C shares no memory with them. */
void product(int m, int k, int n, const double *A, const double *B, double *C);
/* C += A·B. */
void add_product(int m, int k, int n, const double *A, const double *B, double *C);
/* C += Aᵀ·B, where Aᵀ has m rows and k columns. */
void add_transposed_product(int m, int k, int n, const double *A, const double *B, double *C);
/* C += A·P·Aᵀ, where all are n by n. */
void add_congruence(int n, const double *A, const double *P, double *C);

/* B = Aᵀ, where A is m by n. */
void transpose(int m, int n, const double *A, double *B);
/* Copies an m by n block, between matrices whose rows have these widths. */
void copy_block(int m, int n, const double *from, int from_width, double *to, int to_width);
void set_identity(int n, double *A);

/* Puts A⁻¹·B in the place of B, which has n columns. It spoils A, and returns 0 if that is singular. */
int solve(int m, int n, double *A, double *B);
/* Puts the R of A = Q·R in A's first rows, with no negative entry on its diagonal. Below the
 * diagonal, A's rows before `first_full` must be zero already. */
void triangulate(int m, int n, int first_full, double *A);
/* Replaces each of some symmetric matrices by its eigenvectors, as rows. Neither they nor their
 * `values` are in any order. */
void decompose(Call *call, int count, int n, double *matrices, double *values);

static inline void copy(Index count, const double *from, double *to) { memcpy(to, from, count * sizeof(double)); }
static inline void clear(Index count, double *values) { memset(values, 0, count * sizeof(double)); }

static inline double dot(int n, const double *a, const double *b)
{
    double sum = 0.0;
    for (int i = 0; i < n; i++) sum += a[i] * b[i];
    return sum;
}

/* NumPy's maximum and minimum pass a NaN on, and its fmax and fmin do not. */
static inline double maximum(double a, double b) { return a >= b || a != a ? a : b; }
static inline double minimum(double a, double b) { return a <= b || a != a ? a : b; }
static inline double known_max(double a, double b) { return a >= b || b != b ? a : b; }
static inline double known_min(double a, double b) { return a <= b || b != b ? a : b; }

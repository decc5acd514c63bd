/* Many steps of one linear map, as in mpc/margins/powers.py. */

#include "matrices.h"

/* Three matrices of n by n. Without noise, `noise` is NULL. */
typedef struct {
    double *power, *total, *noise;
} Repeated;

/* Writes what `count` steps of e⁺ = A·e + c + w come to, where w has the covariance `noise`. */
void repeat(int n, const double *A, const double *noise, int count, Repeated steps);

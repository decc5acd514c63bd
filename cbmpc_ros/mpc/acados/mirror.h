#include "blasfeo_common.h"

#define MIRROR_SCRATCH(n) (2 * (n) * ((n) + 1))

/* Makes a Hessian of n rows, given by its lower triangle, symmetric and positive definite. */
void mirror(struct blasfeo_dmat *H, int n, double *scratch);

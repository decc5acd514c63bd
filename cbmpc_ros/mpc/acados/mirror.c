/* acados' MIRROR regularisation, which here decomposes only the entries that are coupled. */

#include "mirror.h"

#include <math.h>
#include <string.h>

#include "acados/ocp_nlp/ocp_nlp_reg_common.h"

/* acados' own default. */
#define LEAST_CURVATURE 1e-4

void mirror(struct blasfeo_dmat *H, int n, double *scratch)
{
    int linked[n], coupled[n], m = 0;
    memset(linked, 0, sizeof(linked));
    for (int j = 0; j < n; j++)
        for (int i = j + 1; i < n; i++)
            if ((BLASFEO_DMATEL(H, j, i) = BLASFEO_DMATEL(H, i, j))) linked[i] = linked[j] = 1;
    for (int i = 0; i < n; i++) {
        if (linked[i])
            coupled[m++] = i;
        else if ((BLASFEO_DMATEL(H, i, i) = fabs(BLASFEO_DMATEL(H, i, i))) < LEAST_CURVATURE)
            BLASFEO_DMATEL(H, i, i) = LEAST_CURVATURE;
    }
    if (!m) return;
    double *block = scratch, *vectors = block + m * m, *values = vectors + m * m;
    for (int j = 0; j < m; j++)
        for (int i = 0; i < m; i++) block[i + m * j] = BLASFEO_DMATEL(H, coupled[i], coupled[j]);
    acados_mirror(m, block, vectors, values, values + m, LEAST_CURVATURE);
    for (int j = 0; j < m; j++)
        for (int i = 0; i < m; i++) BLASFEO_DMATEL(H, coupled[i], coupled[j]) = block[i + m * j];
}

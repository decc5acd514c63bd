/* A solver for the QP of one SQP iteration that gains from a warm start, as HPIPM cannot. */

#include "acados/ocp_qp/ocp_qp_common.h"

typedef struct ActiveSet ActiveSet;

/* For QPs shaped like this one. NULL if memory runs out. */
ActiveSet *active_set_create(const ocp_qp_in *qp);
void active_set_free(ActiveSet *s);

/* Does all that needs only the QP's matrices. Each stage's Hessian must be positive definite. */
void active_set_factorise(ActiveSet *s, ocp_qp_in *qp);

/* Solves the factorised QP, from the inequalities' multipliers in `guess`, a vector a stage.
 * Returns 0 if it gave up, or if the result is not optimal to within the tolerances. */
int active_set_solve(ActiveSet *s, ocp_qp_in *qp, const struct blasfeo_dvec *guess, double feasibility,
                     double stationarity, ocp_qp_out *out);

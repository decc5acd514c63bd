/* All that reaches past acados' public interface: the Hessian's regularisation in place, and the
 * active-set method in front of HPIPM. Without USES_INTERNALS these functions do nothing. */

typedef struct Internals Internals;

#ifdef USES_INTERNALS
#include "acados/ocp_nlp/ocp_nlp_common.h"

/* For a solver with these parts. NULL if memory runs out. */
Internals *internals_create(ocp_nlp_config *config, ocp_nlp_memory *memory, ocp_nlp_out *iterate,
                            int regularises, int tries_active_set);
void internals_free(Internals *s);
/* Call this after acados has linearised the problem. */
void internals_prepare(Internals *s);
/* Call this before it solves the QP, in the same thread. */
void internals_begin_solve(Internals *s, double stationarity);
int internals_needed_hpipm(const Internals *s);
#else
static inline void internals_free(Internals *s) {}
static inline void internals_prepare(Internals *s) {}
static inline void internals_begin_solve(Internals *s, double stationarity) {}
static inline int internals_needed_hpipm(const Internals *s) { return 1; }
#endif

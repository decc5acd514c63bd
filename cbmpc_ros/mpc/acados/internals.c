#include "internals.h"

#include <stdlib.h>

#include "active_set.h"
#include "mirror.h"

struct Internals {
    ocp_qp_in *qp;
    ocp_nlp_out *iterate;
    double *scratch;       /* for mirror(), and NULL where the task is convex */
    ActiveSet *active_set; /* NULL where HPIPM solves every QP */
    double stationarity;
    int needed_hpipm;
};

typedef int QpSolver(void *, ocp_qp_xcond_solver_dims *, ocp_qp_in *, ocp_qp_out *, void *, void *, void *);
static QpSolver *hpipm;
/* acados passes nothing of ours to a QP solver. */
static _Thread_local Internals *running;

static int solve_qp(void *config, ocp_qp_xcond_solver_dims *dims, ocp_qp_in *qp, ocp_qp_out *out,
                    void *options, void *memory, void *work)
{
    Internals *s = running;
    int solved = s->active_set && active_set_solve(s->active_set, qp, s->iterate->lam, 1e-8, s->stationarity, out);
    s->needed_hpipm = !solved;
    return solved ? ACADOS_SUCCESS : hpipm(config, dims, qp, out, options, memory, work);
}

#ifdef CONDENSES_EARLY
/* HPIPM is seldom needed, and then condenses the QP for itself. */
static int leave_uncondensed(void *config, ocp_qp_xcond_solver_dims *dims, ocp_qp_in *qp, ocp_qp_out *out,
                             void *options, void *memory, void *work)
{
    return ACADOS_SUCCESS;
}
#endif

Internals *internals_create(ocp_nlp_config *config, ocp_nlp_memory *memory, ocp_nlp_out *iterate,
                            int regularises, int tries_active_set)
{
    Internals *s = calloc(1, sizeof(Internals));
    if (!s) return NULL;
    s->qp = memory->qp_in;
    s->iterate = iterate;
    const int n = s->qp->dim->nx[0] + s->qp->dim->nu[0];
    if (regularises && !(s->scratch = calloc(MIRROR_SCRATCH(n), sizeof(double)))) {
        free(s);
        return NULL;
    }
    if (tries_active_set) s->active_set = active_set_create(s->qp);
    /* This solver reaches its QP solver through a table of functions. */
    ocp_qp_xcond_solver_config *table = config->qp_solver;
    hpipm = table->evaluate;
    table->evaluate = solve_qp;
#ifdef CONDENSES_EARLY
    table->condense_lhs = leave_uncondensed;
    table->condense_rhs_and_solve = solve_qp;
#endif
    return s;
}

void internals_free(Internals *s)
{
    if (!s) return;
    active_set_free(s->active_set);
    free(s->scratch);
    free(s);
}

void internals_prepare(Internals *s)
{
    for (int k = 0; k <= s->qp->dim->N && s->scratch; k++)
        mirror(s->qp->RSQrq + k, s->qp->dim->nx[k] + s->qp->dim->nu[k], s->scratch);
    if (s->active_set) active_set_factorise(s->active_set, s->qp);
}

void internals_begin_solve(Internals *s, double stationarity)
{
    s->stationarity = stationarity;
    running = s;
}

int internals_needed_hpipm(const Internals *s) { return s->needed_hpipm; }

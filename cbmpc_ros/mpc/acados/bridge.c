/* Moves whole trajectories in and out of a generated acados solver, one call from Python each.
 *
 * It keeps to acados' public interface. With USES_INTERNALS, internals.c also takes a hand. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "acados_c/ocp_nlp_interface.h"
#include "acados_solver_cbmpc.h"
#include "internals.h"

#ifdef OUT_SET_TAKES_IN
#define SET_ITERATE(s, k, name, v) ocp_nlp_out_set(s->config, s->dims, s->out, s->in, k, name, v)
#else
#define SET_ITERATE(s, k, name, v) ocp_nlp_out_set(s->config, s->dims, s->out, k, name, v)
#endif
#ifdef CONSTRAINTS_SET_TAKES_OUT
#define SET_BOUND(s, k, name, v) \
    ocp_nlp_constraints_model_set(s->config, s->dims, s->in, s->out, k, name, v)
#else
#define SET_BOUND(s, k, name, v) ocp_nlp_constraints_model_set(s->config, s->dims, s->in, k, name, v)
#endif
#ifdef GET_TAKES_CONFIG
#define GET(s, name, v) ocp_nlp_get(s->config, cbmpc_acados_get_nlp_solver(s->capsule), name, v)
#else
#define GET(s, name, v) ocp_nlp_get(cbmpc_acados_get_nlp_solver(s->capsule), name, v)
#endif
#define GET_ITERATE(s, k, name, v) ocp_nlp_out_get(s->config, s->dims, s->out, k, name, v)

/* More than any stage has: two for each constraint, the first state and each slack. */
#define MULTIPLIERS (2 * (CBMPC_NX + CBMPC_NU + 2 * CBMPC_NBX + 2 * CBMPC_NH))
/* Row k of `multipliers`: those of the dynamics into stage k + 1, then of its constraints. */
#define ROW (CBMPC_NX + MULTIPLIERS)

/* Python owns these arrays. Rows of `bounds` and `priorities` belong to stages 1 to N, and have the
 * lower sides first. `reserves` has the lower ones of stages 0 to N - 1, then the upper ones. */
typedef struct {
    double *states, *inputs, *multipliers, *parameters, *bounds, *priorities, *reserves;
    double *input_lower, *input_upper, *slack_scales;
    double *report;
} Arrays;

/* The entries of `report`, as solver.py names them. Of a step: the largest input change, in half
 * ranges, the largest slack, the QP's status, whether HPIPM was needed, and the largest change of
 * the near inputs. */
enum { REPORT_STRIDE, REPORT_SLACK, REPORT_QP_STATUS, REPORT_HPIPM, REPORT_NEAR_STRIDE };
/* acados' phases of a real-time iteration. */
enum { PHASE_PREPARE = 1, PHASE_FEEDBACK = 2 };

typedef struct {
    int N;
    Arrays a;
    cbmpc_solver_capsule *capsule;
    ocp_nlp_config *config;
    ocp_nlp_dims *dims;
    ocp_nlp_in *in;
    ocp_nlp_out *out;
    void *options;
    double steepest; /* the largest linear slack weight */
    Internals *internals; /* NULL where acados regularises, and HPIPM solves every QP */
} Solver;

static double zeros[MULTIPLIERS];

int bridge_multiplier_count(void) { return ROW; }

/* acados reports failures with printf. Python does not print through C's stdout. */
static int run_quietly(Solver *s, int phase)
{
    ocp_nlp_solver_opts_set(s->config, s->options, "rti_phase", &phase);
#ifdef __GLIBC__
    static FILE *nowhere;
    FILE *terminal = stdout;
    if (nowhere || (nowhere = fopen("/dev/null", "we"))) stdout = nowhere;
#endif
    int status = cbmpc_acados_solve(s->capsule);
#ifdef __GLIBC__
    stdout = terminal;
#endif
    return status;
}

void bridge_free(Solver *s)
{
    cbmpc_acados_free(s->capsule);
    cbmpc_acados_free_capsule(s->capsule);
    internals_free(s->internals);
    free(s);
}

Solver *bridge_create(int N, int condensed_N, int convex, int active_set, double *unit_steps, double **arrays)
{
    Solver *s = calloc(1, sizeof(Solver));
    if (!s) return NULL;
    s->N = N;
    memcpy(&s->a, arrays, sizeof(Arrays));
    s->capsule = cbmpc_acados_create_capsule();
    if (cbmpc_acados_create_with_discretization(s->capsule, N, unit_steps)) {
        free(s);
        return NULL;
    }
    /* Upstream would otherwise condense to the horizon at generation. */
    cbmpc_acados_update_qp_solver_cond_N(s->capsule, condensed_N);
    s->config = cbmpc_acados_get_nlp_config(s->capsule);
    s->dims = cbmpc_acados_get_nlp_dims(s->capsule);
    s->in = cbmpc_acados_get_nlp_in(s->capsule);
    s->out = cbmpc_acados_get_nlp_out(s->capsule);
    s->options = cbmpc_acados_get_nlp_opts(s->capsule);
#ifdef USES_INTERNALS
    ocp_nlp_memory *memory;
    GET(s, "nlp_mem", &memory);
    if (!(s->internals = internals_create(s->config, memory, s->out, !convex, active_set))) {
        bridge_free(s);
        return NULL;
    }
#endif
    return s;
}

/* A slack is in units of its state or constraint, and no `slack_scales` counts as over `steepest`. */
void bridge_set_slack_weights(Solver *s, double c1, double c2, double steepest)
{
    s->steepest = 0.0;
    for (int k = 1; k <= s->N && CBMPC_NS; k++)
        for (int upper = 0; upper < 2; upper++) {
            const double *priorities = s->a.priorities + (2 * (k - 1) + upper) * CBMPC_NS;
            double linear[CBMPC_NS + 1], quadratic[CBMPC_NS + 1];
            for (int i = 0; i < CBMPC_NS; i++) {
                const double slope = s->a.slack_scales[i] < steepest ? s->a.slack_scales[i] : steepest;
                linear[i] = c1 * slope * priorities[i];
                /* acados halves its quadratic slack cost. */
                quadratic[i] = 2 * c2 * (slope * slope) * priorities[i];
                if (linear[i] > s->steepest) s->steepest = linear[i];
            }
            ocp_nlp_cost_model_set(s->config, s->dims, s->in, k, upper ? "zu" : "zl", linear);
            ocp_nlp_cost_model_set(s->config, s->dims, s->in, k, upper ? "Zu" : "Zl", quadratic);
        }
}

void bridge_set_input_bounds(Solver *s)
{
    for (int k = 0; k < s->N; k++) {
        double lower[CBMPC_NU], upper[CBMPC_NU];
        for (int i = 0; i < CBMPC_NU; i++) {
            lower[i] = s->a.input_lower[i] + s->a.reserves[k * CBMPC_NU + i];
            upper[i] = s->a.input_upper[i] - s->a.reserves[(s->N + k) * CBMPC_NU + i];
        }
        SET_BOUND(s, k, "lbu", lower);
        SET_BOUND(s, k, "ubu", upper);
    }
}

/* Linearises about the arrays. It overwrites the whole iterate, so no earlier solve matters. */
int bridge_prepare(Solver *s)
{
    const Arrays a = s->a;
    for (int k = 0; k <= s->N; k++) {
        cbmpc_acados_update_params(s->capsule, k, a.parameters + k * CBMPC_NP, CBMPC_NP);
        SET_ITERATE(s, k, "x", a.states + k * CBMPC_NX);
        SET_ITERATE(s, k, "sl", zeros);
        SET_ITERATE(s, k, "su", zeros);
        /* The first and last stages lay their multipliers out differently, and go without. */
        SET_ITERATE(s, k, "lam", k && k < s->N ? a.multipliers + (k - 1) * ROW + CBMPC_NX : zeros);
        if (k < s->N) {
            SET_ITERATE(s, k, "u", a.inputs + k * CBMPC_NU);
            SET_ITERATE(s, k, "pi", a.multipliers + k * ROW);
        }
        if (k && CBMPC_NBX) {
            SET_BOUND(s, k, "lbx", a.bounds + 2 * (k - 1) * CBMPC_NBX);
            SET_BOUND(s, k, "ubx", a.bounds + (2 * k - 1) * CBMPC_NBX);
        }
    }
    int status = run_quietly(s, PHASE_PREPARE);
    internals_prepare(s->internals);
    return status;
}

/* Solves the prepared QP from the first row of `states`, and writes the step's result back.
 * `real_time` loosens the tolerances, for a step that is applied without further iterations.
 * The stride of the first `near` inputs is reported too. */
int bridge_feedback(Solver *s, int real_time, int near)
{
    const Arrays a = s->a;
    /* Multipliers grow as large as the slack weights, and their rounding errors with them. */
    double first_barrier = fmax(10.0, 1e-2 * s->steepest);
    double stationarity = fmax(real_time ? 1e-4 : 1e-6, 1e-9 * s->steepest);
    double complementarity = fmax(real_time ? 1e-5 : 1e-8, 1e-11 * s->steepest);
    double feasibility = real_time ? 1e-6 : 1e-8;
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_mu0", &first_barrier);
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_tol_stat", &stationarity);
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_tol_comp", &complementarity);
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_tol_eq", &feasibility);
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_tol_ineq", &feasibility);
    SET_BOUND(s, 0, "lbx", a.states);
    SET_BOUND(s, 0, "ubx", a.states);
    internals_begin_solve(s->internals, stationarity);
    int status = run_quietly(s, PHASE_FEEDBACK);
    a.report[REPORT_HPIPM] = internals_needed_hpipm(s->internals);
    /* acados calls a QP at its iteration limit a success, and nothing else checks a real-time step.
     * The status is HPIPM's, and is an old one unless HPIPM ran. */
    int qp_status = 0;
    if (!status && a.report[REPORT_HPIPM]) GET(s, "qp_status", &qp_status);
    if (real_time && !status) status = qp_status;
    a.report[REPORT_QP_STATUS] = qp_status;
    double sum = 0.0, stride = 0.0, slack = 0.0;
    for (int k = 0; k < s->N; k++) {
        double *x = a.states + (k + 1) * CBMPC_NX, *u = a.inputs + k * CBMPC_NU;
        double input[CBMPC_NU], below[CBMPC_NS + 1], above[CBMPC_NS + 1];
        GET_ITERATE(s, k + 1, "x", x);
        GET_ITERATE(s, k + 1, "sl", below);
        GET_ITERATE(s, k + 1, "su", above);
        GET_ITERATE(s, k, "u", input);
        GET_ITERATE(s, k, "pi", a.multipliers + k * ROW);
        if (k) GET_ITERATE(s, k, "lam", a.multipliers + (k - 1) * ROW + CBMPC_NX);
        for (int i = 0; i < CBMPC_NX; i++) sum += x[i];
        for (int i = 0; i < CBMPC_NS; i++) {
            const double taken = (below[i] > above[i] ? below[i] : above[i]) * a.slack_scales[i];
            if (taken > slack) slack = taken;
        }
        for (int i = 0; i < CBMPC_NU; i++) {
            sum += input[i];
            const double move = 2 * fabs(input[i] - u[i]) / (a.input_upper[i] - a.input_lower[i]);
            if (move > stride) stride = move;
            /* HPIPM can overstep a bound by its tolerance. */
            u[i] = fmin(fmax(input[i], a.input_lower[i]), a.input_upper[i]);
        }
        if (k < near) a.report[REPORT_NEAR_STRIDE] = stride;
    }
    a.report[REPORT_STRIDE] = stride;
    a.report[REPORT_SLACK] = slack;
    /* The sum is NaN or infinite if any term is. */
    return isfinite(sum) ? status : -1;
}

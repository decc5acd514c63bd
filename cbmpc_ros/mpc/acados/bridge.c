/* Moves whole trajectories in and out of a generated acados solver, one call from Python each. */

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "acados_c/ocp_nlp_interface.h"
#include "acados_solver_cbmpc.h"
#include "active_set.h"
#include "mirror.h"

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

/* Python owns these arrays. Rows of `lower` and `upper` belong to stages 1 to N, and so do
 * those of `linear` and `quadratic`: first for the lower slacks, then for the upper ones.
 * `input_bounds` has the lower ones of stages 0 to N - 1, then the upper ones. */
typedef struct {
    double *states, *inputs, *multipliers, *parameters, *lower, *upper, *linear, *quadratic;
    double *input_bounds, *input_lower, *input_upper, *slack_scales;
    double *report;
} Arrays;

/* The entries of `report`, as solver.py names them. Of a step: the largest input change, in half
 * ranges, the largest slack, the QP's status, and whether HPIPM was needed. */
enum { REPORT_STRIDE, REPORT_SLACK, REPORT_QP_STATUS, REPORT_HPIPM };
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
    double stationarity;
    ocp_qp_in *qp;
    double *scratch;       /* for mirror(), and NULL where the task is convex */
    ActiveSet *active_set; /* NULL where HPIPM solves every QP */
} Solver;

static double zeros[MULTIPLIERS];
/* acados passes nothing of ours to a QP solver. */
static _Thread_local Solver *running;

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
    running = s;
    int status = cbmpc_acados_solve(s->capsule);
#ifdef __GLIBC__
    stdout = terminal;
#endif
    return status;
}

typedef int QpSolver(void *, ocp_qp_xcond_solver_dims *, ocp_qp_in *, ocp_qp_out *, void *, void *, void *);
static QpSolver *hpipm;

static int solve_qp(void *config, ocp_qp_xcond_solver_dims *dims, ocp_qp_in *qp, ocp_qp_out *out,
                    void *options, void *memory, void *work)
{
    Solver *s = running;
    int solved = s->active_set &&
        active_set_solve(s->active_set, qp, s->out->lam, 1e-8, s->stationarity, out);
    s->a.report[REPORT_HPIPM] = !solved;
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

/* Puts solve_qp into the table of functions through which this solver reaches its QP solver. */
static void install(Solver *s)
{
    ocp_qp_xcond_solver_config *table = s->config->qp_solver;
    hpipm = table->evaluate;
    table->evaluate = solve_qp;
#ifdef CONDENSES_EARLY
    table->condense_lhs = leave_uncondensed;
    table->condense_rhs_and_solve = solve_qp;
#endif
}

void bridge_free(Solver *s)
{
    cbmpc_acados_free(s->capsule);
    cbmpc_acados_free_capsule(s->capsule);
    active_set_free(s->active_set);
    free(s->scratch);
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
    if (condensed_N < N) cbmpc_acados_update_qp_solver_cond_N(s->capsule, condensed_N);
    s->config = cbmpc_acados_get_nlp_config(s->capsule);
    s->dims = cbmpc_acados_get_nlp_dims(s->capsule);
    s->in = cbmpc_acados_get_nlp_in(s->capsule);
    s->out = cbmpc_acados_get_nlp_out(s->capsule);
    s->options = cbmpc_acados_get_nlp_opts(s->capsule);
    ocp_nlp_memory *memory;
    GET(s, "nlp_mem", &memory);
    s->qp = memory->qp_in;
    if (!convex && !(s->scratch = calloc(MIRROR_SCRATCH(CBMPC_NX + CBMPC_NU), sizeof(double)))) {
        bridge_free(s);
        return NULL;
    }
    if (active_set) s->active_set = active_set_create(s->qp);
    install(s);
    return s;
}

void bridge_set_slack_weights(Solver *s)
{
    s->steepest = 0.0;
    for (int i = 0; i < 2 * s->N * CBMPC_NS; i++) s->steepest = fmax(s->steepest, s->a.linear[i]);
    for (int k = 1; k <= s->N && CBMPC_NS; k++) {
        ocp_nlp_cost_model_set(s->config, s->dims, s->in, k, "zl", s->a.linear + (k - 1) * CBMPC_NS);
        ocp_nlp_cost_model_set(s->config, s->dims, s->in, k, "zu", s->a.linear + (s->N + k - 1) * CBMPC_NS);
        ocp_nlp_cost_model_set(s->config, s->dims, s->in, k, "Zl", s->a.quadratic + (k - 1) * CBMPC_NS);
        ocp_nlp_cost_model_set(s->config, s->dims, s->in, k, "Zu", s->a.quadratic + (s->N + k - 1) * CBMPC_NS);
    }
}

void bridge_set_input_bounds(Solver *s)
{
    for (int k = 0; k < s->N; k++) {
        SET_BOUND(s, k, "lbu", s->a.input_bounds + k * CBMPC_NU);
        SET_BOUND(s, k, "ubu", s->a.input_bounds + (s->N + k) * CBMPC_NU);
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
            SET_BOUND(s, k, "lbx", a.lower + (k - 1) * CBMPC_NBX);
            SET_BOUND(s, k, "ubx", a.upper + (k - 1) * CBMPC_NBX);
        }
    }
    int status = run_quietly(s, PHASE_PREPARE);
    for (int k = 0; k <= s->N && s->scratch; k++)
        mirror(s->qp->RSQrq + k, CBMPC_NX + (k < s->N) * CBMPC_NU, s->scratch);
    if (s->active_set) active_set_factorise(s->active_set, s->qp);
    return status;
}

/* Solves the prepared QP from the first row of `states`, and writes the step's result back.
 * `real_time` loosens the tolerances, for a step that is applied without further iterations. */
int bridge_feedback(Solver *s, int real_time)
{
    const Arrays a = s->a;
    /* Multipliers grow as large as the slack weights, and their rounding errors with them. */
    double first_barrier = fmax(10.0, 1e-2 * s->steepest);
    double stationarity = fmax(real_time ? 1e-4 : 1e-6, 1e-9 * s->steepest);
    double complementarity = fmax(real_time ? 1e-5 : 1e-8, 1e-11 * s->steepest);
    double feasibility = real_time ? 1e-6 : 1e-8;
    s->stationarity = stationarity;
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_mu0", &first_barrier);
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_tol_stat", &stationarity);
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_tol_comp", &complementarity);
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_tol_eq", &feasibility);
    ocp_nlp_solver_opts_set(s->config, s->options, "qp_tol_ineq", &feasibility);
    SET_BOUND(s, 0, "lbx", a.states);
    SET_BOUND(s, 0, "ubx", a.states);
    int status = run_quietly(s, PHASE_FEEDBACK);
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
        for (int i = 0; i < CBMPC_NS; i++)
            slack = fmax(slack, fmax(below[i], above[i]) * a.slack_scales[i]);
        for (int i = 0; i < CBMPC_NU; i++) {
            sum += input[i];
            stride = fmax(stride, 2 * fabs(input[i] - u[i]) / (a.input_upper[i] - a.input_lower[i]));
            /* HPIPM can overstep a bound by its tolerance. */
            u[i] = fmin(fmax(input[i], a.input_lower[i]), a.input_upper[i]);
        }
    }
    a.report[REPORT_STRIDE] = stride;
    a.report[REPORT_SLACK] = slack;
    /* The sum is NaN or infinite if any term is. */
    return isfinite(sum) ? status : -1;
}

/* A dual active-set method on a Riccati factorisation.
 *
 * The factorisation gives coordinates y, one for each input, in which the cost is |y - y0|^2 / 2.
 * A limit with the gradient w there and the multiplier m moves the optimum by -m w. The dual problem
 * has only bounds: a soft limit's multiplier lies between 0 and its slack's linear weight, and the
 * quadratic weight adds a second one, which grows in proportion to the violation.
 */

#include "active_set.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "blasfeo_d_aux.h"
#include "blasfeo_d_blas.h"

/* Past these the interior-point method is the quicker. */
#define MOST_FREE 128
#define MOST_ITERATIONS 256
/* Added to a pivot, as a part of it. Dependent limits then give a long step, which a bound stops. */
#define PROXIMAL 1e-11
/* The interior-point method leaves multipliers below this on limits that are not active. */
#define FAINT 1e-4
/* A multiplier passes this only where hard limits contradict each other. */
#define RUNAWAY 1e12

typedef struct blasfeo_dmat Matrix;
typedef struct blasfeo_dvec Vector;

/* A multiplier of the limit sign * (the row's value) <= bound. `side` is its place in the QP's `d`. */
typedef struct {
    int stage, row, side, free;
    double sign, bound, cap, compliance, value, excess;
} Dual;

struct ActiveSet {
    int N, nx, nu, count, free_count;
    Matrix *factors, product;
    Vector *ux, work, next, rows;
    Dual *duals, *free[MOST_FREE];
    /* `gradients` has a row for each free multiplier, and `gram` the factor of their products. */
    double *y, *gradients, gram[MOST_FREE][MOST_FREE], residual[MOST_FREE];
    void *memory;
};

static double dot(int n, const double *a, const double *b)
{
    double sums[4] = {0.0};
    int i = 0;
    for (; i + 4 <= n; i += 4)
        for (int j = 0; j < 4; j++) sums[j] += a[i + j] * b[i + j];
    for (; i < n; i++) sums[0] += a[i] * b[i];
    return sums[0] + sums[1] + sums[2] + sums[3];
}

static size_t aligned(size_t bytes) { return (bytes + 63) / 64 * 64; }

ActiveSet *active_set_create(const ocp_qp_in *qp)
{
    const int N = qp->dim->N, nx = qp->dim->nx[0], nu = qp->dim->nu[0], n = nx + nu;
    int rows = 0, widest = n;
    for (int k = 0; k <= N; k++) {
        rows += qp->dim->nb[k] + qp->dim->ng[k];
        if (qp->dim->ng[k] > widest) widest = qp->dim->ng[k];
    }
    const size_t matrix = aligned(blasfeo_memsize_dmat(n, n));
    const size_t vector = aligned(blasfeo_memsize_dvec(widest));
    ActiveSet *s = calloc(1, sizeof(ActiveSet));
    if (!s) return NULL;
    s->N = N, s->nx = nx, s->nu = nu;
    s->factors = calloc(N + 1, sizeof(Matrix));
    s->ux = calloc(N + 1, sizeof(Vector));
    s->duals = calloc(4 * rows, sizeof(Dual));
    s->y = calloc((MOST_FREE + 2) * N * nu, sizeof(double));
    s->memory = calloc(1, (N + 2) * matrix + (N + 4) * vector + 64);
    if (!(s->factors && s->ux && s->duals && s->y && s->memory)) {
        active_set_free(s);
        return NULL;
    }
    s->gradients = s->y + N * nu;
    char *at = (char *) aligned((size_t) s->memory);
    for (int k = 0; k <= N + 1; k++, at += matrix)
        blasfeo_create_dmat(n, n, k <= N ? s->factors + k : &s->product, at);
    Vector *others[] = {&s->work, &s->next, &s->rows};
    for (int k = 0; k <= N + 3; k++, at += vector)
        blasfeo_create_dvec(widest, k <= N ? s->ux + k : others[k - N - 1], at);
    return s;
}

void active_set_free(ActiveSet *s)
{
    if (!s) return;
    void *parts[] = {s->factors, s->ux, s->duals, s->y, s->memory, s};
    for (int i = 0; i < 6; i++) free(parts[i]);
}

/* The last stage has no input, so its states come first. */
static int inputs_at(const ActiveSet *s, int k) { return k < s->N ? s->nu : 0; }

void active_set_factorise(ActiveSet *s, ocp_qp_in *qp)
{
    const int nx = s->nx, n = nx + s->nu;
    Matrix *product = &s->product;
    blasfeo_dpotrf_l(nx, qp->RSQrq + s->N, 0, 0, s->factors + s->N, 0, 0);
    for (int k = s->N - 1; k >= 0; k--) {
        const int at = inputs_at(s, k + 1);
        blasfeo_dtrmm_rlnn(n, nx, 1.0, s->factors + k + 1, at, at, qp->BAbt + k, 0, 0, product, 0, 0);
        blasfeo_dsyrk_dpotrf_ln(n, nx, product, 0, 0, product, 0, 0, qp->RSQrq + k, 0, 0,
                                s->factors + k, 0, 0);
    }
}

/* `work` is a gradient by a stage's input and state. Writes that by its y, and leaves that by its
 * state under the optimal feedback in `next`. */
static void eliminate(ActiveSet *s, int k, double *by_y)
{
    const int nu = inputs_at(s, k);
    if (nu) blasfeo_dtrsv_lnn_mn(nu + s->nx, nu, s->factors + k, 0, 0, &s->work, 0, &s->work, 0);
    memcpy(by_y + k * s->nu, s->work.pa, nu * sizeof(double));
    memcpy(s->next.pa, s->work.pa + nu, s->nx * sizeof(double));
}

/* Sets y to the optimum without limits. */
static void relax(ActiveSet *s, ocp_qp_in *qp)
{
    const int nx = s->nx;
    blasfeo_dveccp(nx, qp->rqz + s->N, 0, &s->next, 0);
    for (int k = s->N - 1; k >= 0; k--) {
        /* The factors' upper triangles stay zero. */
        Matrix *factor = s->factors + k + 1;
        const int at = inputs_at(s, k + 1);
        blasfeo_dgemv_t(nx, nx, 1.0, factor, at, at, qp->b + k, 0, 0.0, &s->next, 0, &s->work, 0);
        blasfeo_dgemv_n(nx, nx, 1.0, factor, at, at, &s->work, 0, 1.0, &s->next, 0, &s->next, 0);
        blasfeo_dgemv_n(nx + s->nu, nx, 1.0, qp->BAbt + k, 0, 0, &s->next, 0, 1.0, qp->rqz + k, 0,
                        &s->work, 0);
        eliminate(s, k, s->y);
    }
    for (int i = 0; i < s->N * s->nu; i++) s->y[i] = -s->y[i];
}

/* Adds a limit's gradient by its stage's input and state, so many times, to `work`. */
static void add_row(ActiveSet *s, ocp_qp_in *qp, const Dual *d, double times)
{
    const int k = d->stage, boxes = qp->dim->nb[k];
    if (d->row < boxes)
        s->work.pa[qp->idxb[k][d->row]] += times * d->sign;
    else
        for (int i = 0; i < inputs_at(s, k) + s->nx; i++)
            s->work.pa[i] += times * d->sign * BLASFEO_DMATEL(qp->DCt + k, i, d->row - boxes);
}

/* A gradient by y is zero after this many entries, since later inputs cannot move the limit. */
static int reach(const ActiveSet *s, const Dual *d)
{
    return (d->stage < s->N ? d->stage + 1 : s->N) * s->nu;
}

static double *gradient_of(const ActiveSet *s, int slot) { return s->gradients + slot * s->N * s->nu; }

/* Puts a limit's gradient by y into the first slot that is not in use, and returns it. */
static double *find_gradient(ActiveSet *s, ocp_qp_in *qp, const Dual *d)
{
    double *w = gradient_of(s, s->free_count);
    const int n = s->nx + s->nu;
    memset(s->work.pa, 0, n * sizeof(double));
    add_row(s, qp, d, 1.0);
    eliminate(s, d->stage, w);
    for (int k = d->stage - 1; k >= 0; k--) {
        blasfeo_dgemv_n(n, s->nx, 1.0, qp->BAbt + k, 0, 0, &s->next, 0, 0.0, &s->work, 0, &s->work, 0);
        eliminate(s, k, w);
    }
    return w;
}

static void move(ActiveSet *s, Dual *d, const double *w, double change)
{
    d->value += change;
    for (int i = 0, n = reach(s, d); i < n; i++) s->y[i] -= change * w[i];
}

/* Finds the inputs and states that y stands for, and by how much they exceed each limit. */
static void simulate(ActiveSet *s, ocp_qp_in *qp)
{
    Dual *d = s->duals, *end = d + s->count;
    for (int k = 0; k <= s->N; k++) {
        const int nu = inputs_at(s, k), n = nu + s->nx, boxes = qp->dim->nb[k];
        Vector *ux = s->ux + k;
        if (nu) {
            memcpy(ux->pa, s->y + k * nu, nu * sizeof(double));
            blasfeo_dtrsv_ltn_mn(n, nu, s->factors + k, 0, 0, ux, 0, ux, 0);
            blasfeo_dgemv_t(n, s->nx, 1.0, qp->BAbt + k, 0, 0, ux, 0, 1.0, qp->b + k, 0, ux + 1,
                            inputs_at(s, k + 1));
        }
        if (qp->dim->ng[k])
            blasfeo_dgemv_t(n, qp->dim->ng[k], 1.0, qp->DCt + k, 0, 0, ux, 0, 0.0, &s->rows, 0, &s->rows, 0);
        for (; d < end && d->stage == k; d++) {
            const double value = d->row < boxes ? ux->pa[qp->idxb[k][d->row]] : s->rows.pa[d->row - boxes];
            d->excess = d->sign * value - d->bound - d->compliance * d->value;
        }
    }
}

/* Lets a multiplier move. `w` is what find_gradient has just returned for it. */
static void release(ActiveSet *s, Dual *d, const double *w)
{
    const int m = s->free_count++, n = reach(s, d);
    double *row = s->gram[m];
    for (int i = 0; i < m; i++) {
        const int other = reach(s, s->free[i]);
        const double product = dot(other < n ? other : n, w, gradient_of(s, i));
        row[i] = (product - dot(i, row, s->gram[i])) / s->gram[i][i];
    }
    const double own = dot(n, w, w) + d->compliance;
    row[m] = sqrt(fmax(own - dot(m, row, row), 0.0) + PROXIMAL * own + 1e-30);
    s->free[m] = d;
    d->free = 1;
}

/* Holds a free multiplier where it is. Rotations make the factor triangular again. */
static void hold(ActiveSet *s, int slot)
{
    const int m = --s->free_count;
    s->free[slot]->free = 0;
    for (int i = slot; i < m; i++) {
        s->free[i] = s->free[i + 1];
        s->residual[i] = s->residual[i + 1];
        memcpy(s->gram[i], s->gram[i + 1], (i + 2) * sizeof(double));
        memcpy(gradient_of(s, i), gradient_of(s, i + 1), reach(s, s->free[i]) * sizeof(double));
    }
    for (int j = slot; j < m; j++) {
        const double a = s->gram[j][j], b = s->gram[j][j + 1], inverse = 1 / sqrt(a * a + b * b);
        for (int i = j; i < m; i++) {
            double *pair = s->gram[i] + j, first = pair[0];
            pair[0] = (a * first + b * pair[1]) * inverse;
            pair[1] = (a * pair[1] - b * first) * inverse;
        }
    }
}

/* Takes Newton's step in the free multipliers, up to the first bound. Returns whether it met one. */
static int step(ActiveSet *s)
{
    const int m = s->free_count;
    double change[MOST_FREE], share = 1.0;
    for (int i = 0; i < m; i++) change[i] = (s->residual[i] - dot(i, s->gram[i], change)) / s->gram[i][i];
    for (int i = m - 1; i >= 0; i--) {
        change[i] /= s->gram[i][i];
        for (int j = 0; j < i; j++) change[j] -= change[i] * s->gram[i][j];
    }
    int blocked = -1;
    for (int i = 0; i < m; i++) {
        const double room = change[i] < 0 ? s->free[i]->value : s->free[i]->cap - s->free[i]->value;
        if (room < share * fabs(change[i])) share = fmax(room, 0.0) / fabs(change[i]), blocked = i;
    }
    for (int i = 0; i < m && share > 0; i++) {
        move(s, s->free[i], gradient_of(s, i), share * change[i]);
        s->residual[i] *= 1 - share;
    }
    if (blocked < 0) return 0;
    s->free[blocked]->value = change[blocked] < 0 ? 0.0 : s->free[blocked]->cap;
    hold(s, blocked);
    return 1;
}

/* Lists a multiplier, and starts it at `value`. One that is `likely` to rise is free from the start. */
static void enlist(ActiveSet *s, ocp_qp_in *qp, Dual dual, double value, int likely)
{
    Dual *d = s->duals + s->count++;
    *d = dual;
    if ((value < FAINT && !likely) || s->free_count == MOST_FREE) return;
    const double *w = find_gradient(s, qp, d);
    const int full = value > (1 - 1e-6) * d->cap;
    move(s, d, w, full ? d->cap : value);
    if (!full) release(s, d, w);
}

static void start(ActiveSet *s, ocp_qp_in *qp, const Vector *guess)
{
    s->count = s->free_count = 0;
    relax(s, qp);
    for (int k = 0; k <= s->N; k++) {
        const int boxes = qp->dim->nb[k], rows = boxes + qp->dim->ng[k], nu = inputs_at(s, k);
        for (int side = 0; side < 2 * rows; side++) {
            const int upper = side >= rows, row = side - upper * rows, slack = qp->idxs_rev[k][row];
            const double bound = -qp->d[k].pa[side], value = guess[k].pa[side];
            if (!k && row < boxes && qp->idxb[0][row] >= nu) {
                /* The first state is given, as two equal bounds. */
                s->ux[0].pa[qp->idxb[0][row]] = qp->d[0].pa[row];
                continue;
            }
            Dual d = {k, row, side, 0, upper ? 1.0 : -1.0, bound, INFINITY, 0.0, 0.0, 0.0};
            if (slack < 0) {
                enlist(s, qp, d, value, !value && fabs(bound) < 1e-7);
                continue;
            }
            const int place = slack + upper * qp->dim->ns[k];
            const double linear = qp->rqz[k].pa[nu + s->nx + place], quadratic = qp->Z[k].pa[place];
            d.cap = linear;
            enlist(s, qp, d, value, 0);
            if (quadratic > 0) {
                d.cap = INFINITY, d.compliance = 1 / quadratic;
                enlist(s, qp, d, value - linear, 0);
            }
        }
    }
}

/* Writes the solution with its costates, and returns whether its Lagrangian is stationary. */
static int finish(ActiveSet *s, ocp_qp_in *qp, double stationarity, ocp_qp_out *out)
{
    const Dual *d = s->duals + s->count - 1;
    int stationary = 1;
    for (int k = s->N; k >= 0; k--) {
        const int nu = inputs_at(s, k), n = nu + s->nx, slacks = qp->dim->ns[k];
        const int rows = qp->dim->nb[k] + qp->dim->ng[k];
        double *ux = out->ux[k].pa, *lam = out->lam[k].pa;
        memcpy(ux, s->ux[k].pa, n * sizeof(double));
        memset(ux + n, 0, 2 * slacks * sizeof(double));
        memset(lam, 0, 2 * (rows + slacks) * sizeof(double));
        blasfeo_dgemv_n(n, n, 1.0, qp->RSQrq + k, 0, 0, s->ux + k, 0, 1.0, qp->rqz + k, 0, &s->work, 0);
        if (nu)
            blasfeo_dgemv_n(n, s->nx, 1.0, qp->BAbt + k, 0, 0, out->pi + k, 0, 1.0, &s->work, 0, &s->work, 0);
        for (; d >= s->duals && d->stage == k; d--) {
            if (!d->value) continue;
            add_row(s, qp, d, d->value);
            lam[d->side] += d->value;
            if (d->value == d->cap && d->excess > 0)
                ux[n + qp->idxs_rev[k][d->row] + (d->sign > 0) * slacks] = d->excess;
        }
        for (int i = 0; i < nu; i++) stationary &= fabs(s->work.pa[i]) <= stationarity;
        if (k) memcpy(out->pi[k - 1].pa, s->work.pa + nu, s->nx * sizeof(double));
    }
    return stationary;
}

int active_set_solve(ActiveSet *s, ocp_qp_in *qp, const Vector *guess, double feasibility,
                     double stationarity, ocp_qp_out *out)
{
    /* BLASFEO multiplies what a vector held by zero, which does not clear a NaN. */
    blasfeo_dvecse(s->work.m, 0.0, &s->work, 0);
    blasfeo_dvecse(s->rows.m, 0.0, &s->rows, 0);
    start(s, qp, guess);
    for (int iteration = 0; iteration < MOST_ITERATIONS; iteration++) {
        simulate(s, qp);
        Dual *worst = NULL;
        double most = feasibility;
        int settled = 1;
        for (Dual *d = s->duals; d < s->duals + s->count; d++) {
            const double wrong = d->value ? -d->excess : d->excess;
            if (!d->free && wrong > most) most = wrong, worst = d;
        }
        for (int i = 0; i < s->free_count; i++) {
            if (!(s->free[i]->value < RUNAWAY)) return 0;
            settled &= fabs(s->residual[i] = s->free[i]->excess) <= feasibility;
        }
        if (settled && !worst) return finish(s, qp, stationarity, out);
        if (settled) {
            if (s->free_count == MOST_FREE) return 0;
            s->residual[s->free_count] = worst->excess;
            release(s, worst, find_gradient(s, qp, worst));
        }
        while (step(s)) {}
    }
    return 0;
}

/* The twins of mpc/margins/lqr.py. */

#include "matrices.h"

/* As there. */
#define SETTLED 1e-3

typedef struct {
    Call *call;
    int count, fine, nx, nu, normal_count, limit_count;
    Repeating jacobians, normals, limits;
    const double *effort;
} Regulated;

static int has_settled(int n, const double *before, const double *after)
{
    for (int i = 0; i < n * n; i += n + 1)
        if (!(fabs(after[i] - before[i]) <= SETTLED * after[i])) return 0;
    return 1;
}

/* Leaves P in `cost`, and spoils `power` and `reach`. */
static void riccati(int n, double *power, double *reach, double *cost, int steps)
{
    double matrix[n * n], damping[n * n], damped[n * n], left[n * n], right[n * n], longer[n * n];
    for (; steps; steps /= 2) {
        set_identity(n, matrix);
        add_product(n, n, n, reach, cost, matrix);
        set_identity(n, damping);
        if (!solve(n, n, matrix, damping)) return;
        clear(n * n, left);
        add_transposed_product(n, n, n, power, cost, left);
        product(n, n, n, left, damping, right);
        copy(n * n, cost, longer);
        add_product(n, n, n, right, power, longer);
        for (int i = 0; i < n * n; i++)
            if (!isfinite(longer[i])) return;
        const int settled = has_settled(n, cost, longer);
        copy(n * n, longer, cost);
        if (settled) return;
        product(n, n, n, power, damping, damped);
        product(n, n, n, damped, reach, left);
        transpose(n, n, power, right);
        add_product(n, n, n, left, right, reach);
        product(n, n, n, damped, power, left);
        copy(n * n, left, power);
    }
}

/* Writes stage k's gain. `cost` is the whole cost of its next state, and becomes its cost to go. */
static void step(const Regulated *s, int k, double *cost, double *gain)
{
    Call *call = s->call;
    const int nx = s->nx, nu = s->nu, n = nx + nu;
    double weighed[n * nx], whole[n * n], curvature[nu * nu], slope[nu * nx];
    clear(n * nx, weighed);
    add_transposed_product(n, nx, nx, at(s->jacobians, k), cost, weighed);
    product(n, nx, n, weighed, at(s->jacobians, k), whole);
    add_transposed_product(n, s->limit_count, n, at(s->limits, k), at(s->limits, k), whole);
    copy_block(nu, nx, whole + nx * n, n, slope, nx);
    copy_block(nu, nu, whole + nx * n + nx, n, curvature, nu);
    for (int i = 0; i < nu * nu; i++) curvature[i] += s->effort[i];
    for (int i = 0; i < nu * nx; i++) gain[i] = -slope[i];
    DECLINE_UNLESS(solve(nu, nx, curvature, gain));
    copy_block(nx, nx, whole, n, cost, nx);
    add_transposed_product(nx, nu, nx, slope, gain, cost);
    for (int i = 0; i < nx; i++)
        for (int j = 0; j < i; j++) cost[i * nx + j] = cost[j * nx + i] = (cost[i * nx + j] + cost[j * nx + i]) / 2;
}

/* Turns `cost` from that of one of the tail's states into that over all its steps. */
static void over_the_tail(const Regulated *s, int steps, double *cost)
{
    Call *call = s->call;
    const int nx = s->nx, nu = s->nu, n = nx + nu;
    const double *jacobian = at(s->jacobians, s->fine);
    double limits[n * n], curvature[nu * nu], inverse[nu * nu], cross[nu * nx], shift[nu * nx];
    double b[nx * nu], b_transposed[nu * nx], scaled[nx * nu], power[nx * nx], reach[nx * nx];
    clear(n * n, limits);
    add_transposed_product(n, s->limit_count, n, at(s->limits, s->fine), at(s->limits, s->fine), limits);
    copy_block(nu, nu, limits + nx * n + nx, n, curvature, nu);
    for (int i = 0; i < nu * nu; i++) curvature[i] += s->effort[i];
    set_identity(nu, inverse);
    DECLINE_UNLESS(solve(nu, nu, curvature, inverse));
    copy_block(nu, nx, limits + nx * n, n, cross, nx);
    /* Here it has the sign with which it is added. */
    product(nu, nu, nx, inverse, cross, shift);
    for (int i = 0; i < nu * nx; i++) shift[i] = -shift[i];
    for (int i = 0; i < nx; i++)
        for (int j = 0; j < nx; j++) cost[i * nx + j] += limits[i * n + j];
    add_transposed_product(nx, nu, nx, cross, shift, cost);
    copy_block(nx, nx, jacobian, n, power, nx);
    copy_block(nx, nu, jacobian + nx, n, b, nu);
    add_product(nx, nu, nx, b, shift, power);
    product(nx, nu, nu, b, inverse, scaled);
    transpose(nx, nu, b, b_transposed);
    product(nx, nu, nx, scaled, b_transposed, reach);
    riccati(nx, power, reach, cost, steps);
}

TWIN(lqr_gains)
{
    PyObject *system = ARGUMENT(0);
    PyObject *tail = FIELD(system, tail);
    Regulated s = {call, LENGTH(FIELD(system, jacobians))};
    SET_SIZE('n', s.count);
    s.jacobians = REPEATING(FIELD(system, jacobians), "nxz");
    s.normals = REPEATING(FIELD(system, normals), "ncx");
    s.limits = REPEATING(FIELD(system, limits), "nhz");
    s.effort = NUMBERS(FIELD(system, effort), "uu");
    s.fine = s.count - LENGTH(tail);
    s.nx = SIZE('x');
    s.nu = SIZE('u');
    s.normal_count = SIZE('c');
    s.limit_count = SIZE('h');
    SET_SIZE('z', s.nx + s.nu);
    DECLINE_UNLESS(0 < s.nx && s.nx <= SMALL && 0 < s.nu && s.nu <= SMALL && s.fine >= 0);
    const int is_steady = NUMBER(FIELD(system, steady));
    const double *weights = NUMBERS(ARGUMENT(1), "w");
    const Index *lengths = INDICES(tail, "t", 1 << 20);
    int tail_steps = 0;
    for (int k = 0; k < SIZE('t'); k++) tail_steps += lengths[k];

    const int square = s.nx * s.nx, gain_size = s.nu * s.nx, weight_count = SIZE('w');
    double *gains = RESULT("wnux");
    double *costs = SCRATCH(weight_count * square);
    double *squares = SCRATCH(square);
    double *before = SCRATCH(square);
#define GAIN(w, k) (gains + ((w) * s.count + (k)) * gain_size)
    for (int k = s.fine; k < s.count; k++)
        add_transposed_product(s.nx, s.normal_count, s.nx, at(s.normals, k), at(s.normals, k), squares);
    for (int w = 0; w < weight_count && s.fine < s.count; w++) {
        double *cost = costs + w * square;
        for (int i = 0; i < square; i++) cost[i] = weights[w] * (squares[i] / (s.count - s.fine));
        over_the_tail(&s, tail_steps, cost);
        step(&s, s.fine, cost, GAIN(w, s.fine));
        for (int k = s.fine + 1; k < s.count; k++) copy(gain_size, GAIN(w, s.fine), GAIN(w, k));
    }
    int is_settled = 0;
    for (int k = s.fine - 1; k >= 0; k--) {
        if (is_settled) {
            for (int w = 0; w < weight_count; w++) copy(gain_size, GAIN(w, k + 1), GAIN(w, k));
            continue;
        }
        clear(square, squares);
        add_transposed_product(s.nx, s.normal_count, s.nx, at(s.normals, k), at(s.normals, k), squares);
        is_settled = is_steady;
        for (int w = 0; w < weight_count; w++) {
            double *cost = costs + w * square;
            copy(square, cost, before);
            for (int i = 0; i < square; i++) cost[i] += weights[w] * squares[i];
            step(&s, k, cost, GAIN(w, k));
            is_settled = is_settled && has_settled(s.nx, before, cost);
        }
    }
}

TWIN(riccati)
{
    const double *power = NUMBERS(ARGUMENT(0), "xx");
    const double *reach = NUMBERS(ARGUMENT(1), "xx");
    const double *cost = NUMBERS(ARGUMENT(2), "xx");
    const int nx = SIZE('x'), steps = NUMBER(ARGUMENT(3));
    DECLINE_UNLESS(0 < nx && nx <= SMALL && steps >= 0);
    double *found = RESULT("xx");
    double *spoilt = SCRATCH(2 * nx * nx);
    copy(nx * nx, power, spoilt);
    copy(nx * nx, reach, spoilt + nx * nx);
    copy(nx * nx, cost, found);
    riccati(nx, spoilt, spoilt + nx * nx, found, steps);
}

/* The twins of mpc/margins/propagation.py. */

#include "powers.h"

/* A plan's feedback, and the errors along it. An error has w columns, [b, D]. */
typedef struct {
    int count, fine, nx, nu, nh, width;
    Repeating jacobians, loops, limits;
    const Index *tail;
    const double *demand;
    double quantile;
} Along;

static Along along(Call *call, PyObject *feedback)
{
    Along s = {LENGTH(FIELD(feedback, loops))};
    SET_SIZE('n', s.count);
    s.jacobians = REPEATING(FIELD(feedback, jacobians), "nxz");
    s.loops = REPEATING(FIELD(feedback, loops), "nxx");
    s.limits = REPEATING(FIELD(feedback, limits), "nhz");
    s.tail = INDICES(FIELD(feedback, tail), "t", INT_MAX);
    s.fine = s.count - SIZE('t');
    s.nx = SIZE('x');
    s.nu = SIZE('z') - s.nx;
    s.nh = SIZE('h');
    s.width = SIZE('w');
    SET_SIZE('u', s.nu);
    DECLINE_UNLESS(s.fine > 0 && 0 < s.nx && s.nx <= SMALL && s.nu <= SMALL && s.nh <= SMALL);
    DECLINE_UNLESS(0 < s.width && s.width <= 8 * SMALL);
    return s;
}

/* Writes the errors after stage k from those before it. */
static void advance(const Along *s, int k, const double *loop, const double *cause, const double *noise,
                    double *errors, double *covariances)
{
    const int nx = s->nx;
    double *error = errors + k * nx * s->width;
    double *covariance = covariances + k * nx * nx;
    double power[nx * nx], total[nx * nx];
    if (k < s->fine) {
        copy(nx * s->width, cause, error);
        copy(nx * nx, noise, covariance);
    } else {
        repeat(nx, loop, noise, s->tail[k - s->fine], (Repeated){power, total, covariance});
        product(nx, nx, s->width, total, cause, error);
        loop = power;
    }
    if (!k) return;
    add_product(nx, nx, s->width, loop, error - nx * s->width, error);
    add_congruence(nx, loop, covariance - nx * nx, covariance);
}

/* Writes the mean and the width of each row's product with the error after stage k. */
static void moved(const Along *s, int rows, const double *matrix, const double *errors, const double *covariances,
                  int k, double *bias, double *width)
{
    const int nx = s->nx, w = s->width;
    double moves[rows * w + 1], weighed[rows * nx + 1];
    product(rows, nx, w, matrix, errors + k * nx * w, moves);
    product(rows, nx, nx, matrix, covariances + k * nx * nx, weighed);
    for (int i = 0; i < rows; i++) {
        const double variance = maximum(dot(nx, weighed + i * nx, matrix + i * nx), 0.0);
        bias[i] = moves[i * w];
        width[i] = s->quantile * sqrt(dot(w - 1, moves + i * w + 1, moves + i * w + 1) + variance);
    }
}

/* Writes how far below and above the plan a gain at stage k may take each input. */
static void reach(const Along *s, int k, const double *gain, const double *errors, const double *covariances,
                  double *below, double *above)
{
    double bias[s->nu + 1], width[s->nu + 1];
    moved(s, s->nu, gain, errors, covariances, k - 1, bias, width);
    for (int i = 0; i < s->nu; i++) {
        below[i] = maximum(width[i] - bias[i], 0.0) * s->demand[i];
        above[i] = maximum(width[i] + bias[i], 0.0) * s->demand[s->nu + i];
    }
}

/* Writes J's part by the state, plus its part by the input times the gain. */
static void closed(const Along *s, int rows, const double *jacobian, const double *gain, double *result)
{
    double by_input[rows * s->nu + 1];
    copy_block(rows, s->nx, jacobian, s->nx + s->nu, result, s->nx);
    copy_block(rows, s->nu, jacobian + s->nx, s->nx + s->nu, by_input, s->nu);
    add_product(rows, s->nu, s->nx, by_input, gain, result);
}

/* Writes how far that gain may raise each input constraint. */
static void rise(const Along *s, int k, const double *gain, const double *errors, const double *covariances,
                 double *rises)
{
    if (!s->nh) return;
    double pressure[s->nh * s->nx], width[s->nh];
    closed(s, s->nh, at(s->limits, k), gain, pressure);
    moved(s, s->nh, pressure, errors, covariances, k - 1, rises, width);
    for (int i = 0; i < s->nh; i++) rises[i] = maximum(rises[i] + width[i], 0.0);
}

static double load(double needed, double room) { return known_min(needed / (room + 1e-100), 1e100); }

TWIN(spread)
{
    const double *causes = NUMBERS(ARGUMENT(1), "nxw");
    const Along s = along(call, ARGUMENT(0));
    const Repeating noise = REPEATING(ARGUMENT(2), "nxx");
    double *errors = RESULT("nxw");
    double *covariances = RESULT("nxx");
    for (int k = 0; k < s.count; k++) {
        const int own = k < s.fine ? k : s.fine;
        advance(&s, k, at(s.loops, k), causes + k * s.nx * s.width, at(noise, own), errors, covariances);
    }
}

TWIN(needed_by)
{
    PyObject *self = ARGUMENT(0);
    PyObject *feedback = ARGUMENT(1);
    const double *errors = NUMBERS(ARGUMENT(3), "nxw");
    const double *covariances = NUMBERS(ARGUMENT(4), "nxx");
    Along s = along(call, feedback);
    s.demand = NUMBERS(ARGUMENT(2), "21u");
    s.quantile = NUMBER(FIELD(self, _quantile));
    const double *gains = NUMBERS(FIELD(feedback, gains), "nux");
    const double *room = NUMBERS(FIELD(ARGUMENT(5), inputs), "2nu");
    const double *spare = NUMBERS(FIELD(ARGUMENT(5), limits), "nh");
    const int side = s.count * s.nu;
    double *needed = RESULT("2nu");
    double *rises = SCRATCH(s.nh);
    int first = s.count;
    for (int k = s.count - 1; k > 0; k--) {
        const double *gain = gains + k * s.nu * s.nx;
        reach(&s, k, gain, errors, covariances, needed + k * s.nu, needed + side + k * s.nu);
        rise(&s, k, gain, errors, covariances, rises);
        for (int i = k * s.nu; i < (k + 1) * s.nu; i++)
            if (!(needed[i] <= room[i] && needed[side + i] <= room[side + i])) first = k;
        for (int i = 0; i < s.nh; i++)
            if (!(rises[i] <= spare[k * s.nh + i])) first = k;
    }
    OBJECT_RESULT(PyLong_FromLong(first));
}

TWIN(limited)
{
    PyObject *self = ARGUMENT(0);
    PyObject *found = ARGUMENT(4);
    const double *causes = NUMBERS(ARGUMENT(5), "nxw");
    Along s = along(call, ARGUMENT(1));
    s.demand = NUMBERS(ARGUMENT(3), "21u");
    s.quantile = NUMBER(FIELD(self, _quantile));
    const double *ladder = NUMBERS(ARGUMENT(2), "rnux");
    const Repeating noise = REPEATING(ARGUMENT(6), "nxx");
    const double *room = NUMBERS(FIELD(ARGUMENT(7), inputs), "2nu");
    const double *spare = NUMBERS(FIELD(ARGUMENT(7), limits), "nh");
    const Flag *appears = FLAGS(FIELD(self, _limited), "hu");
    const int first = NUMBER(ARGUMENT(8)), rungs = SIZE('r'), nx = s.nx, nu = s.nu;
    DECLINE_UNLESS(first > 0 && rungs > 0);

    double *errors = RESULT("nxw");
    double *covariances = RESULT("nxx");
    double *gains = RESULT("nux");
    copy(s.count * nx * s.width, NUMBERS(FIELD(found, errors), "nxw"), errors);
    copy(s.count * nx * nx, NUMBERS(FIELD(found, covariances), "nxx"), covariances);
    copy(s.count * nu * nx, NUMBERS(FIELD(found, gains), "nux"), gains);
    double *loads = SCRATCH(rungs * nu);
    double below[nu + 1], above[nu + 1], rises[s.nh + 1], loop[nx * nx];
#define RUNG(rung, k) (ladder + ((rung) * s.count + (k)) * nu * nx)
    for (int k = first; k < s.count; k++) {
        /* Once each input has a rung that fits, the gentler ones are not looked at. */
        int fits[nu + 1];
        int unsettled = nu;
        for (int i = 0; i < nu; i++) fits[i] = rungs - 1;
        for (int rung = 0; rung < rungs - 1 && unsettled; rung++) {
            reach(&s, k, RUNG(rung, k), errors, covariances, below, above);
            rise(&s, k, RUNG(rung, k), errors, covariances, rises);
            for (int i = 0; i < nu; i++) {
                double most = maximum(load(below[i], room[k * nu + i]), load(above[i], room[(s.count + k) * nu + i]));
                for (int j = 0; j < s.nh; j++) most = maximum(most, load(rises[j], spare[k * s.nh + j]) * appears[j * nu + i]);
                loads[rung * nu + i] = most;
                if (most <= 1 && fits[i] == rungs - 1) {
                    fits[i] = rung;
                    unsettled--;
                }
            }
        }
        for (int i = 0; i < nu; i++) {
            const int stronger = fits[i] ? fits[i] - 1 : 0;
            const double fitting = loads[fits[i] * nu + i];
            const double mix = (1 - fitting) / maximum(loads[stronger * nu + i] - fitting, 1e-12);
            const double *gain = RUNG(fits[i], k) + i * nx;
            const double *other = RUNG(stronger, k) + i * nx;
            for (int j = 0; j < nx; j++) gains[(k * nu + i) * nx + j] = gain[j] + mix * (other[j] - gain[j]);
        }
        closed(&s, nx, at(s.jacobians, k), gains + k * nu * nx, loop);
        advance(&s, k, loop, causes + k * nx * s.width, at(noise, k), errors, covariances);
    }
}

TWIN(carried)
{
    const double *causes = NUMBERS(ARGUMENT(1), "oxw");
    SET_SIZE('n', LENGTH(ARGUMENT(0)));
    const Repeating loops = REPEATING(ARGUMENT(0), "nxx");
    const int nx = SIZE('x'), width = SIZE('w');
    DECLINE_UNLESS(SIZE('o') <= SIZE('n') && nx <= SMALL);
    double *errors = RESULT("nxw");
    copy(SIZE('o') * nx * width, causes, errors);
    for (int k = 1; k < SIZE('n'); k++)
        add_product(nx, nx, width, at(loops, k), errors + (k - 1) * nx * width, errors + k * nx * width);
}

/* The largest reserve, for an entry of an array by side and input. */
static double largest(const double *authority, const double *half_range, double share, int nu, int entry)
{
    return share * minimum(authority[entry], half_range[entry % nu]);
}

TWIN(input_room)
{
    PyObject *self = ARGUMENT(0);
    const double *authority = NUMBERS(FIELD(ARGUMENT(1), authority), "2u");
    const double *inputs = NUMBERS(ARGUMENT(2), "nu");
    const double *half_range = NUMBERS(FIELD(self, _half_range), "u");
    const double *lower = NUMBERS(FIELD(FIELD(self, _model), input_lower), "u");
    const double *upper = NUMBERS(FIELD(FIELD(self, _model), input_upper), "u");
    const double share = NUMBER(ARGUMENT(3));
    const int count = SIZE('n'), nu = SIZE('u');
    double *room = RESULT("2nu");
    for (int i = 0; i < nu; i++) {
        const double below = largest(authority, half_range, share, nu, i);
        const double above = largest(authority, half_range, share, nu, nu + i);
        for (int k = 0; k < count; k++) {
            room[k * nu + i] = maximum(inputs[k * nu + i] - lower[i], below);
            room[(count + k) * nu + i] = maximum(upper[i] - inputs[k * nu + i], above);
        }
    }
}

TWIN(reserves)
{
    PyObject *feedback = ARGUMENT(1);
    const double *needed = NUMBERS(FIELD(ARGUMENT(2), needed), "2nu");
    const double *authority = NUMBERS(FIELD(feedback, authority), "2u");
    const double *half_range = NUMBERS(FIELD(ARGUMENT(0), _half_range), "u");
    const Flag *sides = FLAGS(FIELD(feedback, sides), "21u");
    const Flag *unstable = FLAGS(FIELD(feedback, unstable), "n");
    const double share = NUMBER(FIELD(ARGUMENT(3), share));
    const double level = NUMBER(FIELD(ARGUMENT(3), level));
    const int count = SIZE('n'), nu = SIZE('u');
    double *reserves = RESULT("2nu");
    for (int entry = 0; entry < 2 * nu; entry++) {
        const double most = largest(authority, half_range, share, nu, entry);
        for (int k = 0; k < count; k++) {
            const int place = (entry / nu * count + k) * nu + entry % nu;
            const double least = k ? level * most * sides[entry] * unstable[k] : 0.0;
            reserves[place] = maximum(known_min(needed[place], most), least);
        }
    }
}

TWIN(demand)
{
    PyObject *feedback = ARGUMENT(1);
    const double *strength = NUMBERS(FIELD(feedback, strength), "up");
    const double *error = NUMBERS(FIELD(ARGUMENT(2), error), "pw");
    const Flag *sides = FLAGS(FIELD(feedback, sides), "21u");
    const double weakness = NUMBER(FIELD(ARGUMENT(0), _weakness));
    const double least = NUMBER(FIELD(ARGUMENT(0), _weakest));
    const int nu = SIZE('u'), width = SIZE('w');
    DECLINE_UNLESS(nu <= SMALL && width > 0);
    double *demand = RESULT("21u");
    double *change = SCRATCH(nu * width);
    product(nu, SIZE('p'), width, strength, error, change);
    for (int i = 0; i < nu; i++, change += width) {
        const double weakest = 1 + change[0] - weakness * sqrt(dot(width - 1, change + 1, change + 1));
        for (int side = 0; side < 2; side++)
            demand[side * nu + i] = sides[side * nu + i] / known_min(known_max(weakest, least), 1.0);
    }
}

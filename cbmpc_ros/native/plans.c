/* The twins that look at a plan: those of problem.py, first_input.py and binding.py in mpc. */

#include "matrices.h"

TWIN(resampled)
{
    PyObject *plan = ARGUMENT(0);
    PyObject *given = FIELD(plan, multipliers);
    const double *states = NUMBERS(FIELD(plan, states), "ex");
    const double *inputs = NUMBERS(FIELD(plan, inputs), "nu");
    const double *multipliers = given == Py_None ? NULL : NUMBERS(given, "nm");
    const Index *own = INDICES(ARGUMENT(1), "e", INT_MAX);
    const Index *offsets = INDICES(ARGUMENT(2), "f", INT_MAX);
    const int count = SIZE('n'), nx = SIZE('x'), nu = SIZE('u'), wanted = SIZE('f') - 1;
    SET_SIZE('e', count + 1);
    SET_SIZE('k', wanted);
    DECLINE_UNLESS(count > 0);
    double *new_states = RESULT("fx");
    double *new_inputs = RESULT("ku");
    double *new_multipliers = multipliers ? RESULT("km") : NULL;
    if (!multipliers) OBJECT_RESULT(Py_NewRef(Py_None));
    const int width = multipliers ? SIZE('m') : 0;
    int stage = 0;
    for (int k = 0; k <= wanted; k++) {
        while (stage < count - 1 && own[stage + 1] <= offsets[k]) stage++;
        const double share = minimum((double) (offsets[k] - own[stage]) / (own[stage + 1] - own[stage]), 1.0);
        for (int i = 0; i < nx; i++)
            new_states[k * nx + i] = (1 - share) * states[stage * nx + i] + share * states[(stage + 1) * nx + i];
        if (k == wanted) break;
        copy(nu, inputs + stage * nu, new_inputs + k * nu);
        if (multipliers) copy(width, multipliers + stage * width, new_multipliers + k * width);
    }
}

TWIN(shortfall)
{
    const double *g = NUMBERS(ARGUMENT(0), "ng");
    const double *needed = NUMBERS(ARGUMENT(1), "ng");
    const double *margins = NUMBERS(ARGUMENT(2), "ng");
    double *lack = RESULT("ng");
    double shortage = 0.0;
    for (int i = 0, count = SIZE('n') * SIZE('g'); i < count; i++) {
        const double short_by = maximum(g[i] - 1 + needed[i], 0.0);
        const double part = short_by / maximum(needed[i], 1e-6);
        lack[i] = minimum(maximum(needed[i] - margins[i], 0.0), short_by);
        shortage += part * part;
    }
    OBJECT_RESULT(PyFloat_FromDouble(shortage));
}

TWIN(nearest_limit)
{
    const double *distances = NUMBERS(ARGUMENT(0), "ng");
    const double *margins = NUMBERS(ARGUMENT(1), "ng");
    const Flag *ignored = ARGUMENT(2) == Py_None ? NULL : FLAGS(ARGUMENT(2), "ng");
    const double touches = NUMBER(ARGUMENT(3));
    const int count = SIZE('n'), ng = SIZE('g');
    DECLINE_UNLESS(count && ng);
    int place = 0, is_touched = 0;
    double least = INFINITY;
    for (int k = 0; k < count && !is_touched; k++) {
        int own_place = k * ng;
        double own_least = INFINITY;
        for (int i = k * ng; i < (k + 1) * ng; i++) {
            const double gap = distances[i] - margins[i];
            DECLINE_UNLESS(isfinite(gap));
            if (ignored && ignored[i]) continue;
            is_touched |= gap <= touches * margins[i];
            if (gap < own_least) {
                own_least = gap;
                own_place = i;
            }
        }
        if (is_touched || own_least < least) {
            least = own_least;
            place = own_place;
        }
    }
    OBJECT_RESULT(PyLong_FromLong(place / ng));
    OBJECT_RESULT(PyLong_FromLong(place % ng));
    OBJECT_RESULT(PyFloat_FromDouble(least));
    OBJECT_RESULT(PyBool_FromLong(is_touched));
}

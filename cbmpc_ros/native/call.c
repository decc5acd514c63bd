/* The Python module of the twins. This file alone knows NumPy. */

#include "call.h"

#include <setjmp.h>
#define NPY_NO_DEPRECATED_API NPY_1_7_API_VERSION
#include <numpy/arrayobject.h>

#define MOST_TWINS 64
#define MOST_HELD 96
#define MOST_RESULTS 16
#define MOST_AXES 4
/* Twins count in int, so an array with more entries is left to its statement. */
#define MOST_ENTRIES (1 << 28)

struct Call {
    PyObject *const *arguments;
    int argument_count;
    /* By letter, one more than the size, and 0 until it is known. */
    int sizes[128];
    PyObject *held[MOST_HELD];
    int held_count;
    void *memory[MOST_HELD];
    int memory_count;
    PyObject *results[MOST_RESULTS];
    int result_count;
    int is_tuple;
    jmp_buf way_out;
};

_Noreturn void decline(Call *call) { _longjmp(call->way_out, 1); }

/* Keeps a new reference until the call ends. */
static PyObject *hold(Call *call, PyObject *object)
{
    DECLINE_UNLESS(object);
    call->held[call->held_count++] = object;
    DECLINE_UNLESS(call->held_count < MOST_HELD);
    return object;
}

PyObject *argument(Call *call, int position)
{
    DECLINE_UNLESS(position < call->argument_count);
    return call->arguments[position];
}

PyObject *field(Call *call, PyObject *object, PyObject **key, const char *name)
{
    if (!*key) *key = PyUnicode_InternFromString(name);
    DECLINE_UNLESS(*key);
    return hold(call, PyObject_GetAttr(object, *key));
}

PyObject *item(Call *call, PyObject *sequence, Index position)
{
    return hold(call, PySequence_GetItem(sequence, position));
}

int length(Call *call, PyObject *sequence)
{
    const Index count = PyObject_Length(sequence);
    DECLINE_UNLESS(0 <= count && count < MOST_ENTRIES);
    return count;
}

double number(Call *call, PyObject *object)
{
    const double value = PyFloat_AsDouble(object);
    DECLINE_UNLESS(value != -1.0 || !PyErr_Occurred());
    return value;
}

int size_of(Call *call, char letter)
{
    if ('0' <= letter && letter <= '9') return letter - '0';
    DECLINE_UNLESS(call->sizes[(int) letter]);
    return call->sizes[(int) letter] - 1;
}

void set_size(Call *call, char letter, Index value)
{
    DECLINE_UNLESS(0 <= value && value < MOST_ENTRIES);
    if (!call->sizes[(int) letter]) call->sizes[(int) letter] = value + 1;
    DECLINE_UNLESS(size_of(call, letter) == value);
}

static PyArrayObject *contiguous(Call *call, PyObject *object, int type)
{
    PyArrayObject *array = (PyArrayObject *) object;
    if (!(PyArray_CheckExact(object) && PyArray_TYPE(array) == type && PyArray_ISCARRAY_RO(array))) {
        /* NumPy would make NaN of it. */
        DECLINE_UNLESS(object != Py_None);
        array = (PyArrayObject *) hold(call, PyArray_FROM_OTF(object, type, NPY_ARRAY_IN_ARRAY));
    }
    DECLINE_UNLESS(PyArray_SIZE(array) < MOST_ENTRIES);
    return array;
}

/* Returns an array's entries, if its axes from `first` on have this shape. */
static void *shaped(Call *call, PyArrayObject *array, int first, const char *shape)
{
    DECLINE_UNLESS(PyArray_NDIM(array) == first + (int) strlen(shape));
    for (int axis = 0; shape[axis]; axis++) set_size(call, shape[axis], PyArray_DIM(array, first + axis));
    return PyArray_DATA(array);
}

const double *numbers(Call *call, PyObject *object, const char *shape)
{
    return shaped(call, contiguous(call, object, NPY_DOUBLE), 0, shape);
}

Repeating repeating(Call *call, PyObject *object, const char *shape)
{
    /* A broadcast would otherwise be written out. */
    PyArrayObject *given = (PyArrayObject *) object;
    if (PyArray_CheckExact(object) && PyArray_NDIM(given) == (int) strlen(shape) && PyArray_DIM(given, 0) > 1 &&
        PyArray_STRIDE(given, 0) == 0) {
        set_size(call, shape[0], PyArray_DIM(given, 0));
        object = item(call, object, 0);
    }
    PyArrayObject *array = contiguous(call, object, NPY_DOUBLE);
    const int has_axis = PyArray_NDIM(array) == (int) strlen(shape);
    Repeating found = {shaped(call, array, has_axis, shape + 1), 0};
    if (has_axis && PyArray_DIM(array, 0) != 1) {
        set_size(call, shape[0], PyArray_DIM(array, 0));
        found.stride = PyArray_DIM(array, 0) ? PyArray_SIZE(array) / PyArray_DIM(array, 0) : 0;
    }
    return found;
}

const Flag *flags(Call *call, PyObject *object, const char *shape)
{
    return shaped(call, contiguous(call, object, NPY_BOOL), 0, shape);
}

const Index *indices(Call *call, PyObject *object, const char *shape, Index end)
{
    PyArrayObject *array = contiguous(call, object, NPY_INTP);
    const Index *found = shaped(call, array, 0, shape);
    int fits = 1;
    for (Index i = 0, count = PyArray_SIZE(array); i < count; i++) fits &= 0 <= found[i] && found[i] < end;
    DECLINE_UNLESS(fits);
    return found;
}

void object_result(Call *call, PyObject *object)
{
    hold(call, object);
    DECLINE_UNLESS(call->result_count < MOST_RESULTS);
    call->results[call->result_count++] = object;
}

void *result(Call *call, const char *shape, char type)
{
    npy_intp sizes[MOST_AXES];
    double entries = 1.0;
    int axes = 0;
    for (; shape[axes]; axes++) {
        sizes[axes] = size_of(call, shape[axes]);
        entries *= sizes[axes];
    }
    DECLINE_UNLESS(entries < MOST_ENTRIES);
    PyObject *array = PyArray_SimpleNew(axes, sizes, type == 'd' ? NPY_DOUBLE : type == '?' ? NPY_BOOL : NPY_INTP);
    object_result(call, array);
    return memset(PyArray_DATA((PyArrayObject *) array), 0, PyArray_NBYTES((PyArrayObject *) array));
}

void return_as_tuple(Call *call) { call->is_tuple = 1; }

double *scratch(Call *call, size_t count)
{
    DECLINE_UNLESS(call->memory_count < MOST_HELD);
    double *memory = calloc(count + 1, sizeof(double));
    DECLINE_UNLESS(memory);
    call->memory[call->memory_count++] = memory;
    return memory;
}

static PyMethodDef definitions[MOST_TWINS];
static void (*twins[MOST_TWINS])(Call *);
static int twin_count;

static PyObject *answer(const Call *call)
{
    if (call->result_count == 1 && !call->is_tuple) return Py_NewRef(call->results[0]);
    PyObject *all = PyTuple_New(call->result_count);
    for (int i = 0; all && i < call->result_count; i++) PyTuple_SET_ITEM(all, i, Py_NewRef(call->results[i]));
    return all;
}

static int completes(void (*twin)(Call *), Call *call)
{
    if (_setjmp(call->way_out)) return 0;
    twin(call);
    return 1;
}

static PyObject *dispatch(PyObject *place, PyObject *const *arguments, Py_ssize_t count)
{
    Call call;
    call.arguments = arguments;
    call.argument_count = count;
    call.held_count = call.memory_count = call.result_count = call.is_tuple = 0;
    memset(call.sizes, 0, sizeof(call.sizes));
    PyObject *found = NULL;
    if (completes(twins[PyLong_AsLong(place)], &call)) {
        found = answer(&call);
    } else if (!PyErr_Occurred() || PyErr_ExceptionMatches(PyExc_Exception)) {
        /* The statement will say what is wrong, if anything is. An interrupt is passed on. */
        PyErr_Clear();
        found = Py_NewRef(Py_NotImplemented);
    }
    for (int i = 0; i < call.held_count; i++) Py_DECREF(call.held[i]);
    for (int i = 0; i < call.memory_count; i++) free(call.memory[i]);
    return found;
}

void enrol(const char *name, void (*run)(Call *))
{
    if (twin_count == MOST_TWINS) return;
    definitions[twin_count] = (PyMethodDef){name, (PyCFunction) (void (*)(void)) dispatch, METH_FASTCALL, NULL};
    twins[twin_count++] = run;
}

PyMODINIT_FUNC PyInit_cbmpc_twins(void)
{
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "cbmpc_twins", NULL, -1};
    import_array();
    PyObject *module = PyModule_Create(&definition);
    for (int i = 0; module && i < twin_count; i++) {
        PyObject *place = PyLong_FromLong(i);
        PyObject *function = place ? PyCFunction_New(definitions + i, place) : NULL;
        if (!function || PyModule_AddObjectRef(module, definitions[i].ml_name, function)) Py_CLEAR(module);
        Py_XDECREF(function);
        Py_XDECREF(place);
    }
    return module;
}

/* How a twin takes its arguments from Python and hands its results back.
 *
 * An array's shape is given as a letter for each axis, such as "nxx" for n square matrices, or as a
 * digit. A letter stands for one size throughout a call. If an argument does not fit, the twin
 * declines, and its statement runs. So no argument makes a twin read or write out of bounds.
 * Arrays are contiguous, by rows. All that a call holds is released when it ends.
 */

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <float.h>
#include <math.h>
#include <string.h>

typedef struct Call Call;
typedef unsigned char Flag;
typedef Py_ssize_t Index;

void enrol(const char *name, void (*run)(Call *));

/* Begins the twin of the Python function that has `@twin("name")`. */
#define TWIN(name)                                                                                \
    static void twin_##name(Call *call);                                                          \
    __attribute__((constructor)) static void enrol_##name(void) { enrol(#name, twin_##name); }    \
    static void twin_##name(Call *call)

#define ARGUMENT(position) argument(call, position)
#define FIELD(object, name) ({ static PyObject *key; field(call, object, &key, #name); })
#define ITEM(sequence, position) item(call, sequence, position)
#define LENGTH(sequence) length(call, sequence)

#define NUMBER(object) number(call, object)
#define NUMBERS(object, shape) numbers(call, object, shape)
/* The array may lack its first axis, or have one entry there, and then serves all along it. */
#define REPEATING(object, shape) repeating(call, object, shape)
#define FLAGS(object, shape) flags(call, object, shape)
/* Each index is at least 0 and under `end`. */
#define INDICES(object, shape, end) indices(call, object, shape, end)
#define SIZE(letter) size_of(call, letter)
#define SET_SIZE(letter, value) set_size(call, letter, value)

/* Each of these adds a result, in the order of the statement's. Arrays start as zeros. */
#define RESULT(shape) ((double *) result(call, shape, 'd'))
#define FLAG_RESULT(shape) ((Flag *) result(call, shape, '?'))
#define INDEX_RESULT(shape) ((Index *) result(call, shape, 'p'))
#define OBJECT_RESULT(object) object_result(call, object)
/* Several results are returned as a tuple. With this, a lone one is too. */
#define RETURN_AS_TUPLE() return_as_tuple(call)

/* So many zeros to work in. */
#define SCRATCH(count) scratch(call, count)
#define DECLINE_UNLESS(condition) do { if (!(condition)) decline(call); } while (0)

/* Entry k along the first axis is at `first + k * stride`. */
typedef struct {
    const double *first;
    Index stride;
} Repeating;

static inline const double *at(Repeating array, Index k) { return array.first + k * array.stride; }

PyObject *argument(Call *call, int position);
PyObject *field(Call *call, PyObject *object, PyObject **key, const char *name);
PyObject *item(Call *call, PyObject *sequence, Index position);
int length(Call *call, PyObject *sequence);
double number(Call *call, PyObject *object);
const double *numbers(Call *call, PyObject *object, const char *shape);
Repeating repeating(Call *call, PyObject *object, const char *shape);
const Flag *flags(Call *call, PyObject *object, const char *shape);
const Index *indices(Call *call, PyObject *object, const char *shape, Index end);
int size_of(Call *call, char letter);
void set_size(Call *call, char letter, Index value);
void *result(Call *call, const char *shape, char type);
void object_result(Call *call, PyObject *object);
void return_as_tuple(Call *call);
double *scratch(Call *call, size_t count);
_Noreturn void decline(Call *call);

/* Runs a CasADi function's instructions on many points at once. Its statement is model/kernel.py.
 *
 * A plan's stages all take the same instructions. So each is fetched once, and done for all stages in
 * the processor's vector registers. That is faster than the same function as generated C, which
 * does one stage at a time, and a large one needs no compiler's minutes. The operations are CasADi's
 * own, in its order, so the results have the same bits.
 */

#include "call.h"

/* The most points of one pass. */
#define LANES 32
#define WIDTH 8
#define MOST_ARGUMENTS 12

typedef double Vector __attribute__((vector_size(WIDTH * sizeof(double))));

static double sign(double a, double b) { return a < 0 ? -1 : a > 0 ? 1 : a; }

/* By CasADi's name, the operations that are done point by point. */
#define RARE_OPERATIONS                                                                            \
    X(EXP, exp(a)) X(LOG, log(a)) X(POW, pow(a, b)) X(CONSTPOW, pow(a, b)) X(SQRT, sqrt(a))        \
    X(SIN, sin(a)) X(COS, cos(a)) X(TAN, tan(a)) X(ASIN, asin(a)) X(ACOS, acos(a))                 \
    X(ATAN, atan(a)) X(ATAN2, atan2(a, b)) X(SINH, sinh(a)) X(COSH, cosh(a)) X(TANH, tanh(a))      \
    X(ASINH, asinh(a)) X(ACOSH, acosh(a)) X(ATANH, atanh(a)) X(ERF, erf(a)) X(LOG1P, log1p(a))     \
    X(EXPM1, expm1(a)) X(HYPOT, hypot(a, b)) X(LT, a < b) X(LE, a <= b) X(EQ, a == b)              \
    X(NE, a != b) X(NOT, !a) X(AND, a && b) X(OR, a || b) X(FLOOR, floor(a)) X(CEIL, ceil(a))      \
    X(FMOD, fmod(a, b)) X(REMAINDER, remainder(a, b)) X(FABS, fabs(a)) X(SIGN, sign(a, b))         \
    X(COPYSIGN, copysign(a, b)) X(IF_ELSE_ZERO, a ? b : 0) X(FMIN, fmin(a, b)) X(FMAX, fmax(a, b))

#define COMMON_OPERATIONS                                                                          \
    X(INPUT, ) X(OUTPUT, ) X(CONST, ) X(ADD, ) X(SUB, ) X(MUL, ) X(DIV, ) X(NEG, ) X(SQ, )         \
    X(TWICE, ) X(INV, )

#define X(name, value) name,
enum { COMMON_OPERATIONS RARE_OPERATIONS KNOWN, ARITHMETIC };
/* Two registers after CasADi's hold what leaves a product, and a sum, as it is. */
enum { ONE, MINUS_ZERO, FIXED_REGISTERS };
#undef X

/* out = a ∘ b, for registers. INPUT reads entry b of argument a, CONST reads constant a, and OUTPUT
 * writes register a to entry b of result `out`.
 *
 * Nine in ten are ARITHMETIC: ±a·b ± c, with both roundings. As operations of their own, sums and
 * products would cost more in branches that the processor mispredicts than in arithmetic. */
typedef struct {
    int out, a, b, c;
    unsigned char operation, negates_product, negates_c;
} Instruction;

typedef struct {
    int count, argument_count, result_count;
    int fixed; /* the first of the fixed registers */
    int argument_sizes[MOST_ARGUMENTS], result_sizes[MOST_ARGUMENTS];
    Instruction *instructions;
    double *constants;
    /* A call holds Python's lock throughout, so one set serves all threads. */
    double *registers;
} Tape;

/* What a pass reads and writes: those of its first point. */
typedef struct {
    Repeating arguments[MOST_ARGUMENTS];
    double *results[MOST_ARGUMENTS];
} Points;

static void rare(int operation, double *out, const double *first, const double *second, int count)
{
    switch (operation) {
#define X(name, value)                                                                             \
    case name:                                                                                     \
        for (int i = 0; i < count; i++) {                                                          \
            const double a = first[i];                                                             \
            const double b __attribute__((unused)) = second[i];                                    \
            out[i] = value;                                                                        \
        }                                                                                          \
        break;
        RARE_OPERATIONS
#undef X
    }
}

/* Defines a pass over up to so many points, with registers of `vectors` entries of a type. */
#define PASS(name, Type, vectors)                                                                  \
    static void name(const Tape *tape, const Points *points, int count)                            \
    {                                                                                              \
        const int lanes = vectors * sizeof(Type) / sizeof(double);                                 \
        Type(*r)[vectors] = (void *) tape->registers;                                              \
        const Instruction *end = tape->instructions + tape->count;                                 \
        for (int v = 0; v < vectors; v++) {                                                        \
            r[tape->fixed + ONE][v] = 1.0 - (Type){0};                                             \
            r[tape->fixed + MINUS_ZERO][v] = -0.0 - (Type){0};                                     \
        }                                                                                          \
        for (const Instruction *next = tape->instructions; next < end; next++) {                   \
            const Instruction s = *next;                                                           \
            if (__builtin_expect(s.operation == ARITHMETIC, 1)) {                                  \
                const double first = signs[s.negates_product];                                     \
                const double second = signs[s.negates_c];                                          \
                EACH(vectors, first * r[s.a][v] * r[s.b][v] + second * r[s.c][v]);                 \
                continue;                                                                          \
            }                                                                                      \
            switch (s.operation) {                                                                 \
            case DIV:                                                                              \
                EACH(vectors, r[s.a][v] / r[s.b][v]);                                              \
                break;                                                                             \
            case CONST:                                                                            \
                EACH(vectors, tape->constants[s.a] - (Type){0});                                   \
                break;                                                                             \
            case INPUT:                                                                            \
                read_entry(points->arguments[s.a], s.b, (double *) r[s.out], count, lanes);        \
                break;                                                                             \
            case OUTPUT:                                                                           \
                for (int i = 0; i < count; i++)                                                    \
                    points->results[s.out][i * tape->result_sizes[s.out] + s.b] = ((double *) r[s.a])[i]; \
                break;                                                                             \
            default:                                                                               \
                rare(s.operation, (double *) r[s.out], (double *) r[s.a], (double *) r[s.b], count); \
                fill((double *) r[s.out], count, lanes);                                           \
            }                                                                                      \
        }                                                                                          \
    }
#define EACH(vectors, value) _Pragma("GCC unroll 4") for (int v = 0; v < vectors; v++) r[s.out][v] = value

static const double signs[] = {1.0, -1.0};

/* Spare lanes repeat the first point. Leftovers could be subnormal numbers, which are slow. */
static inline void fill(double *lane, int count, int lanes)
{
    for (int i = count; i < lanes; i++) lane[i] = lane[0];
}

static inline void read_entry(Repeating argument, int entry, double *lane, int count, int lanes)
{
    const int own = argument.stride ? count : 1;
    for (int i = 0; i < own; i++) lane[i] = at(argument, i)[entry];
    fill(lane, own, lanes);
}

PASS(pass_1, double, 1)
PASS(pass_8, Vector, 1)
PASS(pass_16, Vector, 2)
PASS(pass_24, Vector, 3)
PASS(pass_32, Vector, 4)

static void evaluate(const Tape *tape, Points points, int count)
{
    static void (*const passes[])(const Tape *, const Points *, int) = {pass_8, pass_16, pass_24, pass_32};
    while (count > 0) {
        const int now = count < LANES ? count : LANES;
        (now == 1 ? pass_1 : passes[(now - 1) / WIDTH])(tape, &points, now);
        for (int i = 0; i < tape->argument_count; i++) points.arguments[i].first = at(points.arguments[i], now);
        for (int i = 0; i < tape->result_count; i++) points.results[i] += now * tape->result_sizes[i];
        count -= now;
    }
}

static void free_tape(PyObject *capsule)
{
    Tape *tape = PyCapsule_GetPointer(capsule, "tape");
    free(tape->instructions);
    free(tape->constants);
    free(tape->registers);
    free(tape);
}

/* Says whether an instruction stays within the tape's arrays. */
static int is_sound(const Tape *tape, Instruction s, int registers, int constants)
{
    if (s.operation == OUTPUT) return s.out < tape->result_count && s.a < registers && s.b < tape->result_sizes[s.out];
    if (s.out >= registers) return 0;
    if (s.operation == INPUT) return s.a < tape->argument_count && s.b < tape->argument_sizes[s.a];
    if (s.operation == CONST) return s.a < constants;
    return s.a < registers && s.b < registers;
}

/* Returns an instruction as ARITHMETIC or as a division, if it is one. */
static Instruction unified(Instruction s, int fixed)
{
    const int one = fixed + ONE;
    const int nothing = fixed + MINUS_ZERO;
    switch (s.operation) {
    case ADD: return (Instruction){s.out, s.a, one, s.b, ARITHMETIC};
    case SUB: return (Instruction){s.out, s.a, one, s.b, ARITHMETIC, 0, 1};
    case MUL: return (Instruction){s.out, s.a, s.b, nothing, ARITHMETIC};
    case NEG: return (Instruction){s.out, s.a, one, nothing, ARITHMETIC, 1};
    case SQ: return (Instruction){s.out, s.a, s.a, nothing, ARITHMETIC};
    case TWICE: return (Instruction){s.out, s.a, one, s.a, ARITHMETIC};
    case INV: return (Instruction){s.out, one, s.a, 0, DIV};
    default: return s;
    }
}

/* Joins each product to the sum or difference that follows it, if nothing else needs the product.
 * It goes backwards, so that `needed` marks the registers that a later instruction reads. */
static void fuse(Tape *tape, double *needed)
{
    Instruction *all = tape->instructions;
    int first = tape->count;
    for (int k = tape->count - 1; k >= 0; k--) {
        Instruction s = unified(all[k], tape->fixed);
        if (s.operation != OUTPUT) needed[s.out] = 0;
        const int is_difference = all[k].operation == SUB;
        if (k && (all[k].operation == ADD || is_difference) && all[k - 1].operation == MUL) {
            const Instruction product = all[k - 1];
            const int is_left = s.a == product.out;
            if (is_left != (s.c == product.out) && !needed[product.out]) {
                s.c = is_left ? s.c : s.a;
                s.a = product.a;
                s.b = product.b;
                s.negates_product = is_difference && !is_left;
                s.negates_c = is_difference && is_left;
                k--;
            }
        }
        if (s.operation != INPUT && s.operation != CONST) needed[s.a] = 1;
        if (s.operation > CONST) needed[s.b] = 1;
        if (s.operation == ARITHMETIC) needed[s.c] = 1;
        all[--first] = s;
    }
    tape->count -= first;
    memmove(all, all + first, tape->count * sizeof(Instruction));
}

/* Returns the names of the operations, in the order of their numbers here. */
TWIN(tape_operations)
{
#define X(name, value) #name " "
    OBJECT_RESULT(PyUnicode_FromString(COMMON_OPERATIONS RARE_OPERATIONS));
#undef X
}

/* Returns a tape, given rows (operation, out, a, b), the constants, the number of registers, and the
 * sizes of the arguments and of the results. */
TWIN(tape_of)
{
    const Index *rows = INDICES(ARGUMENT(0), "k4", INT_MAX);
    const double *constants = NUMBERS(ARGUMENT(1), "c");
    const int registers = NUMBER(ARGUMENT(2));
    const Index *argument_sizes = INDICES(ARGUMENT(3), "a", INT_MAX);
    const Index *result_sizes = INDICES(ARGUMENT(4), "r", INT_MAX);
    DECLINE_UNLESS(registers >= 0 && SIZE('a') <= MOST_ARGUMENTS && SIZE('r') <= MOST_ARGUMENTS);

    Tape *tape = calloc(1, sizeof(Tape));
    DECLINE_UNLESS(tape);
    OBJECT_RESULT(PyCapsule_New(tape, "tape", free_tape));
    tape->count = SIZE('k');
    tape->fixed = registers;
    tape->argument_count = SIZE('a');
    tape->result_count = SIZE('r');
    for (int i = 0; i < tape->argument_count; i++) tape->argument_sizes[i] = argument_sizes[i];
    for (int i = 0; i < tape->result_count; i++) tape->result_sizes[i] = result_sizes[i];
    tape->instructions = calloc(tape->count + 1, sizeof(Instruction));
    tape->constants = calloc(SIZE('c') + 1, sizeof(double));
    tape->registers = aligned_alloc(sizeof(Vector), (size_t) (registers + FIXED_REGISTERS) * LANES * sizeof(double));
    DECLINE_UNLESS(tape->instructions && tape->constants && tape->registers);
    memcpy(tape->constants, constants, SIZE('c') * sizeof(double));
    for (int k = 0; k < tape->count; k++, rows += 4) {
        tape->instructions[k] = (Instruction){rows[1], rows[2], rows[3], 0, rows[0]};
        DECLINE_UNLESS(rows[0] < KNOWN && is_sound(tape, tape->instructions[k], registers, SIZE('c')));
    }
    fuse(tape, SCRATCH(registers + FIXED_REGISTERS));
}

/* Takes (kernel, count, arguments), and makes a result for each of the kernel's. */
static const Tape *set_up(Call *call, Points *points)
{
    const Tape *tape = PyCapsule_GetPointer(FIELD(ARGUMENT(0), _tape), "tape");
    DECLINE_UNLESS(tape && LENGTH(ARGUMENT(2)) == tape->argument_count);
    SET_SIZE('n', NUMBER(ARGUMENT(1)));
    for (int i = 0; i < tape->argument_count; i++) {
        const char shape[] = {'n', 'A' + i, 0};
        SET_SIZE(shape[1], tape->argument_sizes[i]);
        points->arguments[i] = REPEATING(ITEM(ARGUMENT(2), i), shape);
    }
    for (int i = 0; i < tape->result_count; i++) {
        const char shape[] = {'n', 'a' + i, 0};
        SET_SIZE(shape[1], tape->result_sizes[i]);
        points->results[i] = RESULT(shape);
    }
    return tape;
}

TWIN(kernel_batch)
{
    Points points;
    const Tape *tape = set_up(call, &points);
    evaluate(tape, points, SIZE('n'));
    RETURN_AS_TUPLE();
}

TWIN(kernel_chain)
{
    Points points;
    const Tape *tape = set_up(call, &points);
    DECLINE_UNLESS(tape->argument_count && tape->result_count && tape->argument_sizes[0] == tape->result_sizes[0]);
    for (int k = 0; k < SIZE('n'); k++) {
        pass_1(tape, &points, 1);
        for (int i = 1; i < tape->argument_count; i++) points.arguments[i].first = at(points.arguments[i], 1);
        points.arguments[0].first = points.results[0];
        for (int i = 0; i < tape->result_count; i++) points.results[i] += tape->result_sizes[i];
    }
    RETURN_AS_TUPLE();
}

"""A kernel's tape gives the very bits that CasADi does."""

import pickle

import casadi as ca
import numpy as np
import pytest

from cbmpc_ros.model.kernel import Kernel
from cbmpc_ros.native import twins

ODD = [0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 7.0, 1e-310, 1e200, np.inf, -np.inf, np.nan]


def both(inputs, outputs):
    fast = Kernel(inputs, outputs).fast()
    assert fast._tape
    return fast, Kernel(inputs, outputs)


def assert_same_bits(found, expected):
    for own, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(own, other)
        assert own.shape == other.shape
        assert (np.signbit(own) == np.signbit(other))[~np.isnan(other)].all()


@pytest.mark.parametrize("name", twins.find("tape_operations")().split()[3:])
def test_each_operation_on_ordinary_and_odd_numbers(name):
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    operation = getattr(ca, f"OP_{name}")
    binary = "ADD SUB MUL DIV POW CONSTPOW ATAN2 HYPOT LT LE EQ NE AND OR FMOD REMAINDER COPYSIGN"
    is_binary = name in [*binary.split(), "IF_ELSE_ZERO", "FMIN", "FMAX"]
    value = ca.SX.binary(operation, a, b) if is_binary else ca.SX.unary(operation, a)
    points = np.array(np.meshgrid(ODD, ODD)).reshape(2, -1, 1)
    fast, plain = both([a, b], [value])
    found, expected = (own.batch(len(ODD) ** 2, *points) for own in (fast, plain))
    # C leaves it open which of two zeros is the smaller.
    (np.testing.assert_array_equal if "FM" in name else assert_same_bits)(found, expected)


def tangle(rng, symbols, count):
    """Return some of many expressions that share their parts."""
    parts = [*symbols.nonzeros(), ca.SX(0.7)]
    operations = [*[ca.plus, ca.minus, ca.times] * 3, lambda a, b: -a, lambda a, b: ca.sin(a) / b]
    for _ in range(count):
        a, b = (parts[-1 - int(rng.integers(min(len(parts), reach)))] for reach in (2, 30))
        parts.append(operations[rng.integers(len(operations))](*[a, b][:: rng.choice([-1, 1])]))
    return ca.vertcat(*(parts[index] for index in rng.integers(len(parts), size=12)))


@pytest.mark.parametrize("count", [0, 1, 2, 8, 9, 17, 25, 32, 33, 70])
def test_random_expressions_at_any_number_of_points(count):
    rng = np.random.default_rng(count)
    x, p = ca.SX.sym("x", 5), ca.SX.sym("p", 2)
    values = tangle(rng, ca.vertcat(x, p), 300)
    fast, plain = both([x, p], [values, ca.jacobian(values, x), ca.SX(3, 1)])
    for shared in rng.normal(size=2), rng.normal(size=(1, 2)), rng.normal(size=(2, count)).T, 0.5:
        arguments = rng.normal(size=(count, 5)), shared
        assert_same_bits(fast.batch(count, *arguments), plain.batch(count, *arguments))


def test_a_chain_feeds_each_result_to_the_next_point():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u")
    fast, plain = both([x, u], [ca.vertcat(x[1], x[0] + u * x[1]), x[0]])
    later, firsts = fast.chain(10, np.array([0.0, 1.0]), np.ones((10, 1)))
    assert later[-1].tolist() == [55, 89] and firsts[:6, 0].tolist() == [0, 1, 1, 2, 3, 5]
    assert_same_bits((later, firsts), plain.chain(10, np.array([0.0, 1.0]), np.ones((10, 1))))


def test_an_operation_that_the_tape_lacks_is_left_to_casadi():
    x = ca.SX.sym("x")
    kernel = Kernel([x], [ca.erf(2 * ca.erfinv(x) / 2.0 + 0 * x)]).fast()
    assert kernel._tape is None and kernel(0.4)[0] == pytest.approx(0.4)


def test_a_copy_in_another_process_is_as_fast():
    x = ca.SX.sym("x")
    copy = pickle.loads(pickle.dumps(Kernel([x], [x**2]).fast()))
    assert copy._tape and copy(np.array([3.0]))[0] == 9


def test_a_tape_that_would_reach_outside_its_arrays_is_refused():
    make, sizes = twins.find("tape_of"), np.array([1])
    names = twins.find("tape_operations")().split()
    read, write, add = (names.index(name) for name in ("INPUT", "OUTPUT", "ADD"))
    assert make([[read, 0, 0, 0], [write, 0, 0, 0]], [], 1, sizes, sizes) is not NotImplemented
    for row in [read, 0, 0, 1], [read, 1, 0, 0], [write, 1, 0, 0], [add, 0, 0, 1], [99, 0, 0, 0]:
        assert make([row], [], 1, sizes, sizes) is NotImplemented

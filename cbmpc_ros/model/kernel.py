"""CasADi expressions evaluated on NumPy arrays, without CasADi's per-call conversions."""

from collections.abc import Container, Sequence
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Indices
from cbmpc_ros.model.tape import tape_of
from cbmpc_ros.native.twins import twin

# A kernel keeps buffers for so many sizes of batch, and then drops the oldest.
_MOST_BATCHES = 64


class Kernel:
    """A function of vectors, evaluated at one point or at many.

    Each result holds the structural nonzeros of its expression, column by column.
    """

    def __init__(self, inputs: Sequence[ca.SX | ca.MX], outputs: Sequence[ca.SX | ca.MX]) -> None:
        self.function = ca.Function("kernel", list(inputs), list(outputs))
        self._tape: object | None = None
        # By the number of points, and by whether they are a chain.
        self._buffered: dict[tuple[int, bool], BufferedFunction] = {}

    def __getstate__(self) -> tuple[ca.Function, bool]:
        return self.function, self._tape is not None

    def __setstate__(self, state: tuple[ca.Function, bool]) -> None:
        self.function, is_fast = state
        self._tape = tape_of(self.function) if is_fast else None
        self._buffered = {}

    def fast(self) -> "Kernel":
        """Make later calls faster, with the same results. That takes as long as 1,000 points do."""
        self._tape = self._tape or tape_of(self.function)
        return self

    def __call__(self, *arguments: Any) -> list[Array]:
        """Evaluate at one point."""
        return [result[0] for result in self.batch(1, *arguments)]

    def batch(self, count: int, *arguments: Any) -> Sequence[Array]:
        """Evaluate at `count` points, a row each. An argument with a single row serves all."""
        return _batch(self, count, arguments) if self._tape else self._by_casadi(count, arguments)

    def chain(self, count: int, *arguments: Any) -> Sequence[Array]:
        """Do as `batch`, with each point's first result as the next one's first argument."""
        if self._tape:
            return _chain(self, count, arguments)
        return self._by_casadi(count, arguments, is_chain=True)

    def _by_casadi(
        self, count: int, arguments: Sequence[Any], is_chain: bool = False
    ) -> Sequence[Array]:
        function = self.function
        if count == 0:
            return [np.empty((0, function.nnz_out(i))) for i in range(function.n_out())]
        key = count, is_chain
        if key not in self._buffered:
            if len(self._buffered) >= _MOST_BATCHES:
                self._buffered.pop(next(iter(self._buffered)))
            if is_chain:
                chained = function.mapaccum("chain", count, {"base": -1})
                self._buffered[key] = BufferedFunction(chained, count, single={0})
            else:
                self._buffered[key] = BufferedFunction(function.map(count), count)
        return self._buffered[key](*arguments)


@twin("kernel_batch")
def _batch(kernel: Kernel, count: int, arguments: Sequence[Any]) -> Sequence[Array]:
    return kernel._by_casadi(count, arguments)


@twin("kernel_chain")
def _chain(kernel: Kernel, count: int, arguments: Sequence[Any]) -> Sequence[Array]:
    return kernel._by_casadi(count, arguments, is_chain=True)


class BufferedFunction:
    """A CasADi function that reads from, and writes to, NumPy arrays of its own.

    Args:
        function: A function that is mapped over some points.
        rows: The number of those points. Arguments and results have a row for each.
        single: The positions of the arguments that are one vector, and not one for each point.
    """

    def __init__(self, function: ca.Function, rows: int, single: Container[int] = ()) -> None:
        self._buffer, self._evaluate = function.buffer()
        sizes_in = [function.nnz_in(i) for i in range(function.n_in())]
        sizes_out = [function.nnz_out(i) for i in range(function.n_out())]
        self._inputs = [
            np.zeros(size if index in single else (rows, size // rows))
            for index, size in enumerate(sizes_in)
        ]
        self._outputs = [np.zeros((rows, size // rows)) for size in sizes_out]
        for index, array in enumerate(self._inputs):
            self._buffer.set_arg(index, array.reshape(-1).data)
        for index, array in enumerate(self._outputs):
            self._buffer.set_res(index, array.reshape(-1).data)

    def __call__(self, *arguments: Any) -> list[Array]:
        """Evaluate, and return copies of the results."""
        for array, argument in zip(self._inputs, arguments, strict=True):
            array[:] = argument
        self._evaluate()
        return [array.copy() for array in self._outputs]


def pattern(expression: ca.SX) -> tuple[Indices, Indices]:
    """Return the row and the column of each structural nonzero, in a kernel's order."""
    rows, columns = expression.sparsity().get_triplet()
    return np.array(rows, dtype=np.intp), np.array(columns, dtype=np.intp)


def depends(expression: ca.SX, symbols: ca.SX) -> bool:
    """Say whether an expression involves any of the symbols; either may be empty."""
    return bool(expression.nnz() and symbols.nnz() and ca.depends_on(expression, symbols))

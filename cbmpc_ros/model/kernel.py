"""CasADi expressions evaluated on NumPy arrays, without CasADi's per-call conversions."""

from collections.abc import Container, Sequence
from typing import Any

import casadi as ca
import numpy as np

from cbmpc_ros.model.arrays import Array, Indices

# A kernel keeps buffers for so many sizes of batch, and then drops the oldest.
_MOST_BATCHES = 64


class Kernel:
    """A function of vectors, evaluated at one point or at a batch of points.

    Each result holds the structural nonzeros of its expression, column by column.
    """

    def __init__(self, inputs: Sequence[ca.SX], outputs: Sequence[ca.SX]) -> None:
        self.function = ca.Function("kernel", list(inputs), list(outputs))
        self._batches: dict[int, BufferedFunction] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function, "_batches": {}}

    def __call__(self, *arguments: Any) -> list[Array]:
        """Evaluate at one point."""
        return [result[0] for result in self.batch(1, *arguments)]

    def batch(self, count: int, *arguments: Any) -> list[Array]:
        """Evaluate at `count` points, a row each. An argument with a single row serves all."""
        if count == 0:
            return [np.empty((0, self.function.nnz_out(i))) for i in range(self.function.n_out())]
        if count not in self._batches:
            if len(self._batches) >= _MOST_BATCHES:
                self._batches.pop(next(iter(self._batches)))
            self._batches[count] = BufferedFunction(self.function.map(count), count)
        return self._batches[count](*arguments)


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

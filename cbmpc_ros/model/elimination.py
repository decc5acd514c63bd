"""Gaussian elimination, written out as an expression."""

import casadi as ca


class Factors:
    """The LU factors of a square matrix, without pivoting.

    So the matrix must be positive definite, or dominated by its diagonal, after some scaling of its
    rows. `casadi.solve` needs neither, but is a QR factorisation, which takes more work.
    """

    def __init__(self, matrix: ca.SX) -> None:
        size = matrix.size1()
        # By row and column, the entries that may not be zero.
        rows: list[dict[int, ca.SX]] = [{index: ca.SX(0)} for index in range(size)]
        places = zip(*matrix.sparsity().get_triplet(), strict=True)
        for (row, column), entry in zip(places, matrix.nonzeros(), strict=True):
            rows[row][column] = entry
        for k, pivots in enumerate(rows):
            pivots[k] = 1 / pivots[k]
            right = [(column, entry) for column, entry in pivots.items() if column > k]
            for below in rows[k + 1 :]:
                if k in below:
                    below[k] = below[k] * pivots[k]
                    for column, entry in right:
                        below[column] = below.get(column, 0) - below[k] * entry
        self._rows = rows

    def solve(self, right: ca.SX) -> ca.SX:
        """Return matrix⁻¹·right, for a column or a matrix."""
        found = ca.vertsplit(right)
        for k, row in enumerate(self._rows):
            found[k] -= sum(entry * found[column] for column, entry in row.items() if column < k)
        for k, row in reversed(list(enumerate(self._rows))):
            later = sum(entry * found[column] for column, entry in row.items() if column > k)
            found[k] = row[k] * (found[k] - later)
        return ca.vertcat(*found)

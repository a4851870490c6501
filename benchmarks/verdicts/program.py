"""A conic program for Clarabel, in dense arrays whose last axis runs over (1, the variables)."""

import clarabel
import numpy as np
from scipy import sparse

ONE = np.ones(1)
"""The constant expression 1."""

_STATUS = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
_ROWS_IN_AN_LMI = 8


def total(*terms: np.ndarray) -> np.ndarray:
    """Add expressions, of which the older ones know fewer variables."""
    shape = np.broadcast_shapes(*(term.shape[:-1] for term in terms))
    result = np.zeros((*shape, max(term.shape[-1] for term in terms)))
    for term in terms:
        result[..., : term.shape[-1]] += term
    return result


class Program:
    """Constraints on variables, of which the first ``width - 1`` are there from the start."""

    def __init__(self, width: int) -> None:
        self.width, self._rows, self._cones = width, [], []

    def copy(self) -> "Program":
        other = Program(self.width)
        other._rows, other._cones = self._rows.copy(), self._cones.copy()
        return other

    def variables(self, *shape: int) -> np.ndarray:
        count = int(np.prod(shape))
        self.width += count
        return np.eye(count, self.width, self.width - count).reshape(*shape, self.width)

    def zero(self, *terms: np.ndarray) -> None:
        self._add(clarabel.ZeroConeT, total(*terms))

    def nonnegative(self, *terms: np.ndarray) -> None:
        self._add(clarabel.NonnegativeConeT, total(*terms))

    def norm_below(self, rows: np.ndarray, level: np.ndarray) -> None:
        rows = _compressed(rows.reshape(-1, rows.shape[-1]))
        self._add(clarabel.SecondOrderConeT, _stacked(level[None], rows))

    def gram_below(self, rows: np.ndarray, matrix: np.ndarray, divisor: np.ndarray) -> None:
        """Require rows' rows / divisor ⪯ matrix."""
        rows, k = _compressed(rows), len(matrix)
        if k == 1:
            half = total(matrix[0], -divisor) / 2
            return self.norm_below(_stacked(rows[:, 0], half), total(half[0], divisor))
        while len(rows) > _ROWS_IN_AN_LMI:
            i, j = np.tril_indices(k)
            share = np.zeros((k, k, self.width + len(i)))
            share[i, j] = share[j, i] = self.variables(len(i))
            self.gram_below(rows[:_ROWS_IN_AN_LMI], share, divisor)
            rows, matrix = rows[_ROWS_IN_AN_LMI:], total(matrix, -share)
        order = k + len(rows)
        lower = np.zeros((order, order, self.width))
        lower[:k, :k, : matrix.shape[-1]], lower[k:, :k, : rows.shape[-1]] = matrix, rows
        lower[range(k, order), range(k, order), : len(divisor)] = divisor
        i, j = np.tril_indices(order)
        packed = lower[i, j] * np.where(i == j, 1, np.sqrt(2))[:, None]
        return self._add(lambda _: clarabel.PSDTriangleConeT(order), packed)

    def minimise(self, cost: np.ndarray) -> tuple[str, np.ndarray]:
        """Return the status, and (1, the variables)."""
        rows, settings = (
            _stacked(*self._rows, np.zeros((0, self.width))),
            clarabel.DefaultSettings(),
        )
        settings.verbose, settings.chordal_decomposition_enable = False, False
        settings.static_regularization_constant = 1e-7  # for the gains that nothing reads
        answer = clarabel.DefaultSolver(
            sparse.csc_matrix((self.width - 1,) * 2),
            total(cost, np.zeros(self.width))[1:],
            sparse.csc_matrix(-rows[:, 1:]),
            rows[:, 0],
            self._cones,
            settings,
        ).solve()
        status = _STATUS.get(str(answer.status), "unsolved")
        gap = abs(answer.obj_val - answer.obj_val_dual) / (1 + abs(answer.obj_val))
        if str(answer.status) == "AlmostSolved" and max(gap, answer.r_prim, answer.r_dual) < 1e-6:
            status = "optimal"
        return status, np.append(1, answer.x)

    def _add(self, cone, rows: np.ndarray) -> None:
        rows = rows.reshape(-1, rows.shape[-1])
        if len(rows):
            self._rows.append(np.where(abs(rows) > 1e-13, rows, 0))
            self._cones.append(cone(len(rows)))


def _stacked(*parts: np.ndarray) -> np.ndarray:
    width = max(part.shape[-1] for part in parts)
    return np.vstack([total(part, np.zeros(width)) for part in parts])


def _compressed(rows: np.ndarray) -> np.ndarray:
    """Return no more rows than it takes to give the same sum of squares."""
    flat = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))
    used = flat.any(axis=0)
    flat = flat[flat.any(axis=1)]
    if len(flat) > used.sum():
        flat[: used.sum(), used] = np.linalg.qr(flat[:, used], mode="r")
        flat = flat[: used.sum()]
    return flat.reshape(-1, *rows.shape[1:])

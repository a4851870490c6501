"""Second moments of a switched linear recursion x₊ = A_θ x, and its mean-square stability.

The mode θ follows a Markov chain with P_ij = Pr(θ₊ = j | θ = i), the transpose of the paper's P.
A is (m, n, n). One step maps the second moments by mode, X_i = E[x x' 1{θ = i}], by the operator

    T(X)_j = Σ_i P_ij A_i X_i A_i'.

The recursion is mean-square stable if and only if the spectral radius ρ(T) is below one. On an
infinite horizon, this test serves to design and check a *baseline*, the fixed feedback and observer
to which a policy adds its own gains.

`operator_radius` and `fixed_point` serve any such T, as when noise multiplies. With a period, each
stage has a T of its own, and `cycle_radius` and `cycle_fixed_point` work on their product.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, eigs, gmres

from pyomo_mjls.problem.chain.long_run import occurring_modes
from pyomo_mjls.problem.chain.markov import MarkovChain
from pyomo_mjls.problem.chain.occupancy import cyclic_classes
from pyomo_mjls.problem.chain.variants import over_cycle
from pyomo_mjls.support.linalg import Array, Indices
from pyomo_mjls.support.tolerances import SAME_VALUE

Operator = Callable[[Array], Array]
"""A linear map T between arrays of one shape, which also takes a stack of them."""

_LARGEST_DENSE_ORDER = 600
"""The largest order m n² at which T is formed as a matrix. Beyond it, Krylov methods serve."""
_GMRES_ACCURACY = 1e-12
"""The relative residual at which GMRES stops: near to what a direct solve gives."""
_MOST_PRODUCTS = 2000
"""The limit on the iterations of `fixed_points`."""
_NOMINAL_SHARE = 1e-4
"""The share of the nominal P in each trial of `least_stable_chain`, so that no step is lost."""


def second_moment_radius(matrices: Array, chain: MarkovChain) -> float:
    """Return ρ(T) for the matrices A (m, n, n), over the modes that can occur in the chain.

    A may also be (period, m, n, n). The result is then the mean factor of one step of the cycle.
    """
    A = matrices.reshape(-1, *matrices.shape[-2:])
    pairs = over_cycle(chain, len(A) // chain.n_modes)
    occurs = occurring_modes(pairs)
    return spectral_radius(A[occurs], pairs.transition[np.ix_(occurs, occurs)])


def least_stable_chain(matrices: Array, chain: MarkovChain) -> MarkovChain:
    """Return a fixed chain, among those that ``chain.radius`` admits, at a local maximum of ρ(T).

    The admitted matrices lie within ``chain.radius`` of P, entry by entry, and form a polytope.
    Each step linearises ρ in P, and goes to the vertex that maximises this, if that raises ρ.
    With Y and X the leading eigenvectors of T and of its adjoint, the slopes are

        ∂ρ/∂P_ij ∝ ⟨A_i Y_i A_i', X_j⟩.

    For matrices (period, m, n, n), the result has a transition matrix for each stage.
    """
    if matrices.ndim == 4:
        period, m, n, _ = matrices.shape
        pairs = least_stable_chain(matrices.reshape(-1, n, n), over_cycle(chain, period))
        by_stage = pairs.transition.reshape(period, m, period, m).sum(axis=2)
        return MarkovChain(by_stage, chain.initial, chain.labels)
    occurs = occurring_modes(chain)
    worst = chain.nominal
    A = matrices * np.reshape(occurs, (-1, 1, 1))  # zero in the modes that cannot occur
    identities = np.broadcast_to(np.eye(A.shape[1]), A.shape)
    rho = second_moment_radius(A, worst)
    while rho > 0:
        # One step of inverse iteration: with T scaled to the edge of stability, (I - T)⁻¹ magnifies
        # the leading eigenvector a thousandfold. The second solve gives E_i = Σ_j P_ij X_j, for the
        # adjoint's eigenvector X, which is A_j' E_j A_j.
        P = 0.999 * worst.transition / rho
        Y = steady_moments(A, P, identities)
        E = steady_moments(A.swapaxes(1, 2), P.T, identities)
        slopes = np.einsum("iab,jab->ij", A @ Y @ A.swapaxes(1, 2), A.swapaxes(1, 2) @ E @ A)
        vertex = chain.worst_transition(slopes)
        near_vertex = (1 - _NOMINAL_SHARE) * vertex + _NOMINAL_SHARE * chain.transition
        other = MarkovChain(near_vertex, chain.initial, chain.labels)
        if (larger := second_moment_radius(A, other)) <= rho * (1 + SAME_VALUE):
            break
        worst = other
        rho = larger
    return worst


def propagate_moments(A: Array, P: Array, X: Array) -> Array:
    """Return T(X). X may have further leading axes."""
    return np.einsum("ij,...iab->...jab", P, A @ X @ A.swapaxes(1, 2))


def spectral_radius(A: Array, P: Array) -> float:
    """Return ρ(T), over all the modes. The rows of P need not sum to one."""
    if len(A) == 1:
        return float(P.item() * abs(np.linalg.eigvals(A[0])).max() ** 2)
    classes = cyclic_classes(P)
    return cycle_radius(_into_each(classes, A, P), A[classes[-1]].shape)


def steady_moments(A: Array, P: Array, source: Array) -> Array:
    """Return the solution of the coupled Lyapunov equations X = source + T(X)."""
    classes = cyclic_classes(P)
    parts = cycle_fixed_point(_into_each(classes, A, P), [source[modes] for modes in classes])
    X = np.concatenate(parts)[np.argsort(np.concatenate(classes))]
    return (X + X.swapaxes(1, 2)) / 2


def operator_radius(T: Operator, shape: tuple[int, ...]) -> float:
    """Return ρ(T), for a T on matrices by mode (m, n, n) that keeps them positive semidefinite."""
    if math.prod(shape) <= _LARGEST_DENSE_ORDER:
        return float(abs(np.linalg.eigvals(_as_matrix(T, shape))).max())
    # T keeps X ⪰ 0, so its spectral radius is the eigenvalue of largest real part. The
    # shift by I keeps ARPACK going where T is nilpotent.
    start = np.broadcast_to(np.eye(shape[-1]), shape).ravel()
    shifted = _as_operator(lambda X: X + T(X), shape)
    largest = eigs(shifted, 1, which="LR", v0=start, return_eigenvectors=False)[0]
    return max(float(largest.real) - 1, 0.0)


def fixed_point(T: Operator, source: Array) -> Array:
    """Return the solution of X = source + T(X)."""
    shape = source.shape
    if source.size > _LARGEST_DENSE_ORDER:
        operator = _as_operator(lambda X: X - T(X), shape)
        flat, _ = gmres(operator, source.ravel(), rtol=_GMRES_ACCURACY, restart=300, maxiter=10)
        return flat.reshape(shape)
    matrix = np.eye(source.size) - _as_matrix(T, shape)
    X = np.asarray(np.linalg.solve(matrix, source.ravel()), float).reshape(shape)
    # Large gains make it ill conditioned, and a step of iterative refinement wins digits back.
    return X + np.linalg.solve(matrix, (source + T(X) - X).ravel()).reshape(shape)


def fixed_points(T: Operator, sources: Array, accuracy: float) -> Array:
    """Return the `fixed_point` for each of a stack of sources, to at least this relative residual.

    A large T is applied to all at once, by a Krylov method that keeps only a few such stacks.
    If that fails, it raises a ``LinAlgError``.
    """
    shape = sources.shape[1:]
    if (size := math.prod(shape)) <= _LARGEST_DENSE_ORDER:
        flat = np.linalg.solve(np.eye(size) - _as_matrix(T, shape), sources.reshape(-1, size).T).T
    else:
        operator = _as_operator(lambda X: X - T(X), sources.shape)
        flat, failure = bicgstab(operator, sources.ravel(), rtol=accuracy, maxiter=_MOST_PRODUCTS)
        if failure:
            raise np.linalg.LinAlgError("the Krylov method did not converge")
    return np.asarray(flat, float).reshape(sources.shape)


def in_turn(operators: Sequence[Operator], X: Array) -> Array:
    """Return X after each of some operators, from the first to the last."""
    for T in operators:
        X = T(X)
    return X


def cycle_radius(operators: Sequence[Operator], shape: tuple[int, ...]) -> float:
    """Return ρ(T)^(1 / period), where T applies the operators `in_turn` to arrays of this shape."""
    # Each but the last is divided by the growth that it gives I, so that no long product overflows.
    X = np.broadcast_to(np.eye(shape[-1]), shape)
    scaled: list[Operator] = []
    growths = []
    for T in operators[:-1]:
        X = T(X)
        growths.append(float(abs(X).max()) or 1.0)
        X = X / growths[-1]
        scaled.append(partial(_divided, T, growths[-1]))
    growths.append(operator_radius(partial(in_turn, [*scaled, operators[-1]]), shape))
    return float(np.prod(np.power(growths, 1 / len(growths))))


def cycle_fixed_point(
    operators: Sequence[Operator],
    sources: Sequence[Array],
    solve: Callable[[Operator, Array], Array] = fixed_point,
) -> list[Array]:
    """Return the solution of X_t = sources[t] + operators[t](X_{t-1}), where X_{-1} is the last.

    `solve` finds that last one, as the fixed point of a whole cycle. An empty cycle gives [].
    """
    if not sources:
        return []
    added = sources[0]
    for T, source in zip(operators[1:], sources[1:], strict=True):
        added = source + T(added)
    values = [solve(partial(in_turn, operators), added)]
    for T, source in zip(operators[:-1], sources[:-1], strict=True):
        values.append(source + T(values[-1]))
    return [*values[1:], values[0]]


def _into_each(classes: Sequence[Indices], A: Array, P: Array) -> list[Operator]:
    """Return the part of T that leads into each of the `cyclic_classes`, from the one before."""
    pairs = zip([classes[-1], *classes[:-1]], classes, strict=True)
    return [
        partial(propagate_moments, A[left], P[np.ix_(left, entered)]) for left, entered in pairs
    ]


def _divided(T: Operator, divisor: float, X: Array) -> Array:
    return T(X) / divisor


def _as_matrix(T: Operator, shape: tuple[int, ...]) -> Array:
    """Return T as a matrix, which acts on ``X.ravel()``."""
    size = math.prod(shape)
    return T(np.eye(size).reshape(size, *shape)).reshape(size, size).T


def _as_operator(T: Operator, shape: tuple[int, ...]) -> LinearOperator:
    """Return T as an operator on ``X.ravel()``, without forming its matrix."""
    size = math.prod(shape)
    return LinearOperator((size, size), lambda flat: T(flat.reshape(shape)).ravel(), dtype=float)

"""Models that invite a wrong verdict. Each fills a model, and returns its optimum or outcome."""

import numpy as np
import pyomo.environ as pyo

import pyomo_mjls as mj


def minimise(m, expression):
    m.cost = pyo.Objective(expr=expression)


def require(m, *relations):
    m.rows = pyo.ConstraintList()
    for relation in relations:
        m.rows.add(relation)


def variables(m, count):
    m.v = pyo.Var(range(count))
    return list(m.v.values())


def shifted_triangle(m, shift=1e6 + 0.1, room=1.0):
    x, y = variables(m, 2)
    require(m, x >= shift, y >= shift, x + 2 * y <= 2 * shift + (shift + room))
    minimise(m, 2 * shift - x - y)
    return -room if room > 0 else "infeasible"


def shifted_disc(m, shift=1e6 + 0.1, edge=0.0):
    x, y = variables(m, 2)
    require(m, (x - shift) ** 2 + (y + shift) ** 2 <= 0.25, x >= shift + edge - 1)
    minimise(m, 3 * (x - shift) + 4 * (y + shift))
    return -2.5 if edge < 1.5 else "infeasible"


def shifted_norm(m, shift=1e6 + 0.1):
    x, y, t = variables(m, 3)
    require(m, pyo.sqrt((x - shift) ** 2 + (y - shift) ** 2) <= t, x + y >= 2 * shift + 1)
    minimise(m, t)
    return 0.5**0.5


def shifted_squares(m, shift=1e6 + 0.1):
    x, y = variables(m, 2)
    require(m, x + y >= 2 * shift + 1)
    minimise(m, (x - shift) ** 2 + (y - shift) ** 2)
    return 0.5


def shifted_matrix(m, shift=1e6):
    x, t = variables(m, 2)
    require(m, x >= shift + 2)
    m.lmi = mj.MatrixInequality(matrix=[[t - shift, x - shift], [x - shift, 1]])
    minimise(m, t - shift)
    return 4


def shifted_price_and_a_constant(m, shift=1e6):
    """The objective is near 1e6 with its constant and without, and yet only t is at stake."""
    x, t = variables(m, 2)
    require(m, x >= shift - 1, x <= shift + 1, (x - shift - 0.5) ** 2 + 1 <= t)
    m.total = pyo.Objective(expr=t + (x - shift) + 2 * shift)
    m.cost = pyo.Expression(expr=t + (x - shift))
    return 1.25


def large_eigenvalue(m, large=1e9, angle=0.0):
    (t,) = variables(m, 1)
    u, w = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    m.lmi = mj.MatrixInequality(matrix=large * np.outer(u, u) + np.outer(w, w) * (t - 1))
    require(m, t >= 0)
    minimise(m, t)
    return 1


def distant_optimum(m, largest=1e5):
    """In a turned basis the matrix is [[2 x, 20], [20, 2 t - 2]]."""
    x, t = variables(m, 2)
    require(m, t >= 0, x <= largest)
    m.lmi = mj.MatrixInequality(matrix=[[x + t + 19, x - t + 1], [x - t + 1, x + t - 21]])
    minimise(m, t)
    return 1 + 100 / largest


def heavy_penalty(m, weight=1e9):
    x, slack, t = variables(m, 3)
    require(m, slack >= 0, x + slack >= 3, x**2 <= t)
    minimise(m, t + weight * slack)
    return 9


def light_cost_with_a_long_way(m):
    x, y = variables(m, 2)
    require(m, x >= 1, y >= -1e12, y <= x)
    minimise(m, x + 1e-9 * y)
    return 1 - 1e3


def chain_of_squares(m):
    x, y, z = variables(m, 3)
    require(m, x >= 100, y >= x**2, z >= y**2)
    minimise(m, z)
    return 1e8


def nearly_parallel(m, angle=1e-7):
    x, y, t = variables(m, 3)
    require(m, x + y == 1, x + (1 + angle) * y == 2, t >= y)
    minimise(m, t)
    return 1 / angle


def flat_parabola(m, weight=1e-10):
    x, t = variables(m, 2)
    require(m, weight * x**2 + x <= t)
    minimise(m, t)
    return -0.25 / weight


def no_interior(m):
    x, t = variables(m, 2)
    m.lmi = mj.MatrixInequality(matrix=[[1, x, 1], [x, t, x], [1, x, 1]])
    require(m, x >= 2)
    minimise(m, t)
    return 4


def between_two_matrices(m):
    """The two bounds differ by a matrix of rank one, so that the feasible set is a segment."""
    entries = variables(m, 6)
    P = np.array(entries, object)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    least = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]])
    m.above = mj.MatrixInequality(matrix=P - least)
    m.below = mj.MatrixInequality(matrix=least + np.outer([1, 2, 3], [1, 2, 3]) - P)
    minimise(m, -entries[1])
    return -3


def zero_slack(m):
    x, slack = variables(m, 2)
    require(m, slack >= 0, x**2 <= 4 + slack, x >= 1)
    minimise(m, slack + 5)
    return 5


def design(m, form, **system):
    plant = mj.System(**system)
    m.policy = mj.AffinePolicy(system=plant)
    m.loss = mj.RobustAverageQuadratic(policy=m.policy, form=form(plant))
    minimise(m, m.loss.bound)
    return plant


def similar_tanks(m, count=3, step=0.01, cap=None):
    """Tanks on one pump, with poles that nearly coincide, are to be emptied."""
    A, B, x0 = np.diag(0.9 - step * np.arange(count)), np.ones((count, 1)), np.eye(count)[0]
    N = count + 1
    plant = design(m, lambda p: mj.sum_squares(p.u), A=A, B=B, x0=x0, horizon=N)
    m.arrive = mj.RobustMeanBound(policy=m.policy, signal=plant.x[N], lower=0, upper=0)
    reach = np.hstack([np.linalg.matrix_power(A, t) @ B for t in range(N)])
    u = np.linalg.lstsq(reach, np.linalg.matrix_power(A, N) @ x0, rcond=None)[0]
    if cap:
        m.loss.bound.setub(cap * (u @ u))
    return "infeasible" if cap and cap < 1 else u @ u


def light_square(m, weight=1e-6):
    design(m, lambda p: weight * mj.sum_squares(p.u) + p.x[2][0], A=1, B=1, x0=1, horizon=2)
    return 1 - 0.5 / weight


def linear_gain_without_end(m):
    design(m, lambda p: mj.sum_squares(p.u[0]) + p.x[2][0], A=1, B=1, x0=1, horizon=2)
    return "unbounded"


def distant_target(m, target=1e6):
    def form(p):
        return mj.sum_squares(p.x[1:] - target) + mj.sum_squares(p.u[1] - 1)

    design(m, form, A=1, B=1, x0=0, horizon=2)
    return 1 / 3


def nothing_to_do(m):
    design(m, lambda p: mj.sum_squares(p.u), A=0.5, B=1, Bs=1, x0=1, horizon=3)
    return 0


def perfect_tracking(m):
    chain = mj.MarkovChain([[0.8, 0.2], [0.4, 0.6]], [0.5, 0.5])
    design(m, lambda p: mj.sum_squares(p.x[1:] - 3), A=[1, 2], B=1, x0=1, chain=chain, horizon=3)
    return 0


def bounded_real_lemma(m, seed=0, slack=None):
    """The least H∞ norm under state feedback, like SDPLIB's hinf problems.

    Inputs are free, so the optimum may not be attained. This returns a function that measures the
    closed loop's norm.
    """
    rng = np.random.default_rng(seed)
    A, B, E, C = (rng.normal(size=shape) for shape in [(3, 3), (3, 1), (3, 1), (2, 3)])
    *entries, gamma = variables(m, 10)
    Q = np.array(entries, object)[[[0, 1, 2], [1, 3, 4], [2, 4, 5]]]
    closed = A @ Q + B @ np.array([entries[6:]], object)
    matrix = np.block(
        [
            [closed + closed.T, E, (C @ Q).T],
            [E.T, -gamma * np.ones((1, 1)), np.zeros((1, 2))],
            [C @ Q, np.zeros((2, 1)), -np.eye(2) * gamma],
        ]
    )
    m.lmi, m.positive = mj.MatrixInequality(matrix=-matrix), mj.MatrixInequality(matrix=Q)
    if slack:
        require(m, sum(entries) <= slack)
    minimise(m, gamma)

    def norm_of_the_loop():
        gain = np.array([[v() for v in entries[6:]]]) @ np.linalg.inv(np.vectorize(pyo.value)(Q))
        frequencies = np.append(0, np.logspace(-3, 3, 400))[:, None, None]
        response = C @ np.linalg.inv(1j * frequencies * np.eye(3) - A - B @ gain) @ E
        return np.linalg.norm(response, axis=(1, 2)).max()

    return norm_of_the_loop

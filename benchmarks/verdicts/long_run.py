"""The long-run moments of a loop that runs for ever, from its equations.

With e = x - x̂ and η = (1, e, the earlier v), and ω = (η, the step's noise), a step is

    η' = E ω        x̂' = (A + B F) x̂ + G ω

where only G holds the gains. A node is the time modulo a period, with the latest modes. The second
moments of (η, x̂) given each node solve three coupled Lyapunov equations, one after another.

Gains are a dict from window to an array (input, regressor, variable). The regressors are
(1, v_t, v_{t-1}, ..), and the variables (1, the decisions, the free gains).
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from benchmarks.verdicts import chains
from benchmarks.verdicts.cases import Case, Gain, Requirement
from benchmarks.verdicts.loops import Modes, reports
from benchmarks.verdicts.program import ONE, Program, total
from benchmarks.verdicts.regions import Region

Gains = dict[tuple, np.ndarray]
Node = tuple[int, Modes]


@dataclass(frozen=True)
class Adversary:
    """A fixed chain, and a disturbance that depends on the time and on the latest modes."""

    transition: np.ndarray
    disturbance: Callable[[int, Modes], float]
    period: int = 1
    modes_read: int = 1


class Step(NamedTuple):
    """The matrices of one step at one node."""

    E: np.ndarray
    closed: np.ndarray
    """A + B F."""
    G: np.ndarray
    F: np.ndarray
    U: np.ndarray
    """u = F x̂ + U ω."""


class Settled(NamedTuple):
    """N steps from a typical moment. Each array has an item for each node and path on from it."""

    chances: np.ndarray
    phases: np.ndarray
    paths: np.ndarray
    response: np.ndarray
    """As in `loops`, but the causes are 1 and then white noise, which includes the whole past."""


def output_memory(case: Case) -> int:
    return case.policy.get("output_memory", 4)


def modes_read(case: Case) -> int:
    """Return how many modes, up to the present one, it takes to know the window."""
    delay = case.policy.get("mode_delay", 0)
    return 1 if delay == np.inf else 1 + delay + case.policy["memory"]


def window(case: Case, history: Modes) -> tuple:
    return reports(case, history, len(history) - 1)[-1 - case.policy["memory"] :]


def lasting_classes(case: Case) -> list[Modes]:
    """Return the classes of modes that can count in the long run."""
    return chains.classes(case.initial, case.transition, closed=not case.radius)


def windows(case: Case, modes: Modes) -> list[tuple]:
    """Return the windows that occur within one class."""
    paths = itertools.product(modes, repeat=modes_read(case))
    possible = [path for path in paths if case.transition[path[:-1], path[1:]].all()]
    return sorted({window(case, path) for path in possible})


def reads_every_output(case: Case) -> bool:
    """Say whether it is plain that hidden or late modes keep no purified output from the policy."""
    alike = {name for name, matrix in case.plant.items() if not np.ptp(matrix, axis=1).any()}
    if "observed" in case.policy or case.policy.get("mode_delay", 0) > 1:
        needed = {"A", "B", "C"} | (set() if "purify" in case.policy else {"drift", "Bd", "Dd"})
        return needed <= alike
    return "mode_delay" not in case.policy or {"C", "Dd"} <= alike


def free_gains(case: Case) -> tuple[Gains, list[Gain]]:
    """Return the whole class of policies, and which gain each of its variables is."""
    mask = np.broadcast_to(case.policy.get("mask", 1), (case.n_u, case.n_y))
    lags = range(output_memory(case))
    seen = sorted({key for modes in lasting_classes(case) for key in windows(case, modes)})
    free = [Gain(0, key, entry) for key in seen for entry in range(case.n_u)]
    for key, lag, (entry, output) in itertools.product(seen, lags, np.argwhere(mask).tolist()):
        free.append(Gain(0, key, entry, -lag, output))
    first = 1 + len(case.decisions.price)
    gains = {key: np.zeros((case.n_u, 1 + len(lags) * case.n_y, first + len(free))) for key in seen}
    for variable, gain in enumerate(free, first):
        regressor = 0 if gain.is_offset else 1 - gain.read_at * case.n_y + gain.output
        gains[gain.window][gain.entry, regressor, variable] = 1
    return gains, free


def adversaries(case: Case, region: Region | None) -> list[Adversary]:
    """Return steady, alternating and reacting disturbances, under corners of the set of chains."""
    rng = np.random.default_rng(0)
    ends = np.zeros(1)
    if region is not None:
        points = region.centre + region.radius * region.points(rng)
        ends = np.unique([points.min(), points.max()])
    steady = [lambda time, history, end=end: end for end in ends]
    found = [Adversary(case.transition, disturbance) for disturbance in steady]
    if len(ends) > 1:
        found.append(Adversary(case.transition, lambda time, history: ends[time % 2], period=2))
    if len(ends) > 1 and case.modes > 1 and "disturbance_delay" in case.policy:
        age = 1 + case.policy["disturbance_delay"]
        reacting = Adversary(case.transition, lambda _, modes: ends[modes[-age] % 2], 1, age)
        found.append(reacting)
    for k in range(4 if case.radius else 0):
        corner = np.array([chains.random_corner(rng, row, case.radius) for row in case.transition])
        found.append(Adversary(corner, steady[k % len(steady)]))
    return found


def is_complete(case: Case, asked: Requirement) -> bool:
    """Say whether the worst of the adversaries is the true worst case, in the true class."""
    steady_is_worst = case.modes == 1 and (asked.kind != "average" or not len(asked.rows))
    return reads_every_output(case) and not case.radius and (not case.n_d or steady_is_worst)


class LongRunWorstCases:
    """Cones that keep levels above the long-run values of gains, against each adversary."""

    def __init__(self, case: Case, gains: Gains) -> None:
        self.n_unknowns = next(iter(gains.values())).shape[2]
        self.program = Program(self.n_unknowns)
        self.levels = [self.program.variables(asked.size) for asked in case.requirements]
        runs = {}
        for asked, level in zip(case.requirements, self.levels, strict=True):
            region = asked.region or case.region
            if id(region) not in runs:
                runs[id(region)] = [settled(case, gains, a) for a in adversaries(case, region)]
            state = {"mean": self._mean, "average": self._average, "covariance": self._covariance}
            for run in runs[id(region)]:
                state[asked.kind](asked, run, level)

    def _mean(self, asked: Requirement, run: Settled, level: np.ndarray) -> None:
        rows = np.vstack([side * asked.rows for side in asked.sides])
        self.program.nonnegative(level, -rows @ np.tensordot(run.chances, run.response[:, :, 0], 1))

    def _average(self, asked: Requirement, run: Settled, level: np.ndarray) -> None:
        squares, linear = asked.terms(run.paths)
        mean = np.einsum("p,prw,pwv->v", run.chances, linear, run.response[:, :, 0])
        rows = np.einsum("p,prw,pwcv->prcv", np.sqrt(run.chances), squares, run.response)
        self.program.gram_below(
            rows.reshape(-1, 1, self.n_unknowns), total(level, -mean)[None], ONE
        )

    def _covariance(self, asked: Requirement, run: Settled, level: np.ndarray) -> None:
        """The covariance at a time is about the mean of that time's phase."""
        rows = np.einsum("rw,pwcv->pcrv", asked.rows, run.response)
        for phase in np.unique(run.phases):
            now = run.phases == phase
            rows[now, 0] -= np.average(rows[now, 0], axis=0, weights=run.chances[now])
        rows *= np.sqrt(run.chances)[:, None, None, None]
        bound = np.eye(len(asked.rows))[:, :, None] * level[0]
        self.program.gram_below(rows.reshape(-1, *rows.shape[2:]), bound, ONE)


def settled(case: Case, gains: Gains, adversary: Adversary) -> Settled:
    """Return the long run against one adversary. Raise if the loop has none."""
    if not (radius := case.spectral_radius(adversary.transition)) < 1:
        raise ArithmeticError(f"the second moments have spectral radius {radius:.3g}")
    P = chains.exact(adversary.transition)
    period = math.lcm(chains.period(case.initial, adversary.transition), adversary.period)
    length = max(modes_read(case), adversary.modes_read)

    def following(node: Node) -> dict:
        time, history = node
        return {
            ((time + 1) % period, (*history, mode)[-length:]): chance
            for mode, chance in enumerate(P[history[-1]])
            if chance
        }

    clock = np.eye(period, dtype=int).astype(object)
    shares = chains.time_shares(
        np.kron(clock[0], chains.exact(case.initial)), np.kron(np.roll(clock, 1, axis=1), P)
    )
    shares = {(k // case.modes, (k % case.modes,)): p for k, p in enumerate(shares) if p}
    for _ in range(length - 1):
        shares = {
            after: share * chance
            for node, share in shares.items()
            for after, chance in following(node).items()
        }
    steps = {node: _step(case, gains, adversary, node) for node in shares}
    # The chance of each earlier node given the next is of order one, however rare both are.
    backward = np.zeros((len(shares), len(shares)))
    numbers = {node: k for k, node in enumerate(shares)}
    for node, share in shares.items():
        for after, chance in following(node).items():
            backward[numbers[after], numbers[node]] = share * chance / shares[after]

    found = []
    for node, moments in zip(shares, _moments(backward, list(steps.values())), strict=True):
        state = _mean_and_root(moments)
        walks = {(node,): shares[node]}
        for _ in range(case.N - 1):
            walks = {
                (*walk, after): share * chance
                for walk, share in walks.items()
                for after, chance in following(walk[-1]).items()
            }
        for walk, share in walks.items():
            path = [history[-1] for _, history in walk]
            found.append((float(share), node[0], path, _response(state, [steps[n] for n in walk])))
    return Settled(*map(np.array, zip(*found, strict=True)))


def _step(case: Case, gains: Gains, adversary: Adversary, node: Node) -> Step:
    time, history = node
    A, B, C, Bd, Dd, Bs, Ds, drift = (matrix[0, history[-1]] for matrix in case.plant.values())
    F, L = case.baseline_at(0, history[-1])
    n_earlier = max(output_memory(case) - 1, 0) * case.n_y
    ends = np.cumsum([1, case.n_x, n_earlier, case.n_e])
    one, error, earlier, noise = np.split(np.eye(ends[-1]), ends[:-1])
    copied = one * ("purify" not in case.policy)
    centre = case.centre[case.n_x :][: case.n_d, None] @ copied
    surprise = np.full((case.n_d, 1), adversary.disturbance(time, history)) @ one - centre

    v = C @ error + Dd @ surprise + Ds @ noise
    outputs = np.vstack([v, earlier])
    error = A @ error - L @ v + Bd @ surprise + Bs @ noise + drift[:, None] @ (one - copied)
    gain = gains[window(case, history)]
    U = np.einsum("irv,ra->iav", gain, np.vstack([one, outputs])[: gain.shape[1]])
    G = np.tensordot(B, U, axes=1)
    G[:, :, 0] += L @ v + drift[:, None] @ copied + Bd @ centre
    return Step(np.vstack([one, error, outputs[:n_earlier]]), A + B @ F, G, F, U)


def _moments(backward: np.ndarray, steps: list[Step]) -> np.ndarray:
    """Return, given each node, the second moments of η and of each variable's part of x̂."""
    E, K, G, _, _ = map(np.array, zip(*steps, strict=True))
    nodes, n_eta, n_omega = E.shape
    kept, noisy = np.split(E, [n_eta], axis=2)

    def lyapunov(left: np.ndarray, right: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Solve Y = backward (left Y right' + source), for each of the source's further axes."""
        blocks = [np.kron(*pair) for pair in zip(left, right, strict=True)]
        if left is right is kept:  # the mean square of 1 is given
            for block in blocks:
                block[0] = 0
        size = len(blocks[0])
        mixing = sparse.kron(backward, sparse.identity(size), "csr")
        matrix = sparse.identity(nodes * size) - mixing @ sparse.block_diag(blocks)
        solution = splu(matrix.tocsc()).solve(mixing @ source.reshape(nodes * size, -1))
        return solution.reshape(source.shape)

    source = noisy @ noisy.swapaxes(1, 2)
    source[:, 0, 0] = 1
    eta = lyapunov(kept, kept, source)
    omega = np.array([linalg.block_diag(Y, np.eye(n_omega - n_eta)) for Y in eta])
    pushed = np.einsum("niav,nab->nibv", G, omega)
    cross = lyapunov(K, kept, np.einsum("nibv,nab->niav", pushed, E))
    mixed = np.einsum("niav,njaw->nijvw", np.einsum("nik,nkav->niav", K, cross), G[:, :, :n_eta])
    source = np.einsum("nibv,njbw->nijvw", pushed, G) + mixed + mixed.transpose(0, 2, 1, 4, 3)
    estimate = lyapunov(K, K, source)

    cross = cross.swapaxes(2, 3).reshape(nodes, -1, n_eta)
    estimate = estimate.swapaxes(2, 3).reshape(nodes, cross.shape[1], -1)
    return np.block([[eta, cross.swapaxes(1, 2)], [cross, estimate]])


def _mean_and_root(moments: np.ndarray) -> np.ndarray:
    """Return [μ, R] with μ μ' + R R' = moments, for a vector whose first entry is 1."""
    mean = moments[0]
    values, vectors = np.linalg.eigh(moments - np.outer(mean, mean))
    values[values < 1e-14 * moments.trace()] = 0
    return np.column_stack([mean, vectors * np.sqrt(values)])


def _response(state: np.ndarray, steps: list[Step]) -> np.ndarray:
    """Return the response of (1, x_0..x_N, u_0..u_{N-1}), from that of (η, x̂) at time 0."""
    n_eta, n_omega = steps[0].E.shape
    n_x, _, width = steps[0].G.shape
    causes = linalg.block_diag(state, np.eye(len(steps) * (n_omega - n_eta)))
    eta, estimate, noises = np.split(causes, [n_eta, len(state)])
    estimate = estimate.reshape(n_x, width, -1).swapaxes(1, 2)
    constant = np.eye(1, width)
    xs = [estimate + eta[1 : 1 + n_x, :, None] * constant]
    us = []
    for step, noise in zip(steps, np.split(noises, len(steps)), strict=True):
        omega = np.vstack([eta, noise])
        us.append(np.tensordot(step.F, estimate, axes=1) + omega.T @ step.U)
        estimate = np.tensordot(step.closed, estimate, axes=1) + omega.T @ step.G
        eta = step.E @ omega
        xs.append(estimate + eta[1 : 1 + n_x, :, None] * constant)
    return np.vstack([np.eye(1, causes.shape[1])[:, :, None] * constant, *xs, *us])

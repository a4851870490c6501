"""The worst case of each requirement, as cones on a response that has every path written out.

All values are convex in ζ, so the vertices of a polytope settle them, and the S-lemma does for an
ellipsoid. Duality settles a linear value over a cut ellipsoid. Elsewhere the adversary is a sample,
and the value a lower bound.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from benchmarks.verdicts.cases import LIMITS, Case, Requirement
from benchmarks.verdicts.chains import random_corner
from benchmarks.verdicts.loops import mode_paths
from benchmarks.verdicts.program import ONE, Program, total

_CELLS = np.diff(-np.exp(-(special.ndtri(np.linspace(0, 1, 5)) ** 2) / 2)) * 4 / np.sqrt(2 * np.pi)
"""The mean of a standard normal in each quartile. By Jensen, they understate a convex mean."""


@dataclass(frozen=True)
class Scenario:
    """A move of the adversary: each path's chance, and its (1, ζ) = zeta @ (1, ξ) with ‖ξ‖ ≤ 1."""

    chances: np.ndarray
    zeta: np.ndarray
    cuts: np.ndarray | None = None
    """ξ also has cuts @ (1, ξ) ≥ 0."""


def scenarios(case: Case, asked: Requirement) -> tuple[list[Scenario], bool]:
    """Return the adversary's moves, and whether the worst case over them is the true one."""
    rng, paths, region = np.random.default_rng(0), mode_paths(case), asked.region or case.region
    by_path = asked.kind == "cvar" or asked.kinks is not None
    complete, zetas = not (by_path and case.n_noise), np.eye(1 + case.n_zeta, 1)[None]
    linear = asked.kind in ("mean", "path") or not (by_path or len(asked.rows))
    cuts = None
    if region is not None:
        rows, n = 1 + region.coordinates, len(region.coordinates)
        if not region.is_polytope and (linear or (region.is_ellipsoid and not by_path)):
            s = np.column_stack([np.zeros(n) + region.middle, np.linalg.inv(region.weight)])[None]
            cuts = np.eye(1, 1 + n) - region.inequalities @ s[0]
        else:
            s, complete = region.points(rng)[:, :, None], complete and region.is_polytope
            if by_path and not complete:  # each point then costs a variable for each path
                s = rng.permutation(s)[: 3 if case.n_noise else 8]
        zetas = np.zeros((len(s), 1 + case.n_zeta, s.shape[2]))
        zetas[:, 0, 0], zetas[:, rows] = 1, region.radius[:, None] * s
        zetas[:, rows, 0] += region.centre
    chances = np.array(list(paths.values()))
    moves = [Scenario(chances, np.array([zeta] * len(paths)), cuts) for zeta in zetas]

    delay = case.policy.get("disturbance_delay", case.N)
    reacts = region is not None and delay < case.N and case.modes > 1
    if asked.kind == "path" or not (reacts or case.radius):
        return moves, complete
    for _ in range(4 if by_path else 8):
        zeta = np.array([zetas[rng.integers(len(zetas))]] * len(paths))
        if reacts and region.is_polytope and region.budget is None and region.faces is None:
            choice = {}
            for p, path in enumerate(paths):
                for t in range(case.N):
                    seen, row = (t, path[: max(t + 1 - delay, 0)]), 1 + case.n_x + t
                    zeta[p, row] = choice.setdefault(seen, zetas[rng.integers(len(zetas)), row])
        moves.append(Scenario(_tilted(rng, case) if case.radius else chances, zeta, cuts))
    return moves, False


def _tilted(rng: np.random.Generator, case: Case) -> np.ndarray:
    """Return the paths' chances under a chain that takes a random corner after each history."""
    rows, chances = {}, []
    for path in mode_paths(case):
        for t in range(1, case.N):
            row = random_corner(rng, case.transition[path[t - 1]], case.radius)
            rows.setdefault(path[:t], row)
        steps = [rows[path[:t]][path[t]] for t in range(1, case.N)]
        chances.append(case.initial[path[0]] * np.prod(steps))
    return np.array(chances)


class WorstCases:
    """Cones that keep levels above the worst cases of a response."""

    def __init__(self, case: Case, response: np.ndarray) -> None:
        self.case, self.program = case, Program(response.shape[3])
        self._known, self._noise = np.split(response, [1 + case.n_zeta], axis=2)
        self._paths, self.n_unknowns = np.array(list(mode_paths(case))), response.shape[3]
        self.levels = [self.program.variables(asked.size) for asked in case.requirements]
        for asked, level in zip(case.requirements, self.levels, strict=True):
            state = self._limit if asked.kind in LIMITS else self._form
            state = self._covariance if asked.kind == "covariance" else state
            state(asked, scenarios(case, asked)[0], level)

    def _read(self, rows: np.ndarray, move: Scenario) -> tuple[np.ndarray, np.ndarray]:
        """Return the responses to (1, ξ) and to the noise of rows, which may differ by path."""
        rows = np.broadcast_to(rows, (len(self._paths), *rows.shape[-2:]))
        known, noise = (np.einsum("prw,pwcv->prcv", rows, W) for W in (self._known, self._noise))
        return np.einsum("prcv,pcq->prqv", known, move.zeta), noise

    def _limit(self, asked: Requirement, moves: list[Scenario], level: np.ndarray) -> None:
        rows = np.vstack([side * asked.rows for side in asked.sides])
        if asked.kind == "chance":
            # The rule that the package documents: the normal quantile, or else Cantelli's.
            last = _last_steps(self.case, rows).max()
            normal = len(np.unique(self._paths[:, : last + 1], axis=0)) == 1
            kappa = -special.ndtri(asked.risk) if normal else np.sqrt(1 / asked.risk - 1)
            deviations = self.program.variables(len(asked.rows))
            for row, sigma in zip(asked.rows, deviations, strict=True):
                for move in moves:
                    self._squares_below(*self._centred(row[None], move), sigma[None], sigma)
            level = total(level, -kappa * np.tile(deviations, (len(asked.sides), 1)))
        for move in moves:
            known = self._read(rows, move)[0]
            if asked.kind != "path":
                known = np.tensordot(move.chances, known, axes=1)[None]
            counts = np.ones(known.shape[:2], bool)
            if asked.when is not None:
                counts = self._paths[:, _last_steps(self.case, rows)] == asked.when
            values, levels = known[counts], level[counts.nonzero()[1]]
            if values.shape[1] == 1:
                self.program.nonnegative(levels, -values[:, 0])
            else:
                for value, top in zip(values, levels, strict=True):
                    self._linear_below(value, top, move)

    def _linear_below(self, value: np.ndarray, level: np.ndarray, move: Scenario) -> None:
        """Require value @ (1, ξ) ≤ level for all ξ, with a multiplier for each cut."""
        if move.cuts is not None and len(move.cuts):
            multipliers = self.program.variables(len(move.cuts))
            self.program.nonnegative(multipliers)
            value = total(value, move.cuts.T @ multipliers)
        self.program.norm_below(value[1:], total(level, -value[0]))

    def _covariance(self, asked: Requirement, moves: list[Scenario], level: np.ndarray) -> None:
        for move in moves:
            known, noise = self._centred(asked.rows, move)
            if (k := len(asked.rows)) == 1:
                self._squares_below(known, noise, level)
            else:
                rows = np.concatenate([known, noise], axis=2).swapaxes(1, 2)
                rows = rows.reshape(-1, *rows.shape[2:])
                self.program.gram_below(rows, np.eye(k)[:, :, None] * level[0], ONE)

    def _form(self, asked: Requirement, moves: list[Scenario], level: np.ndarray) -> None:
        program = self.program
        squares, linear = asked.terms(self._paths)
        for move in moves:
            cost, noise = (part[:, 0] for part in self._read(linear, move))
            if asked.kinks is not None:
                outcomes = self._outcomes(*self._read(asked.kinks, move))
                cost = total(cost, self._positive_part(outcomes).mean(axis=2).sum(axis=1)[:, None])
                noise = noise[:, :0]
            if asked.kind == "cvar":
                threshold = program.variables()
                # Weighted first, since on a rare path a valid policy can cost any amount.
                beyond = move.chances[:, None, None] * total(
                    self._outcomes(cost, noise), -threshold
                )
                tail = self._positive_part(beyond).mean(axis=1).sum(axis=0)
                program.nonnegative(level, -threshold, -tail / asked.risk)
                continue
            known, noise = self._read(squares, move)
            roots = np.sqrt(move.chances)[:, None, None, None]
            if asked.kind == "mean square":
                known, noise = np.tensordot(move.chances, known, axes=1)[None], noise[:0]
            else:
                known, noise = roots * known, roots * noise
            cost = np.tensordot(move.chances, cost, axes=1)
            if len(cost) > 1 and not len(asked.rows):
                self._linear_below(cost, level[0], move)
                continue
            self._squares_below(known, noise, total(np.eye(len(cost), 1) * level, -cost))

    def _centred(self, rows: np.ndarray, move: Scenario) -> tuple[np.ndarray, np.ndarray]:
        (known, noise), roots = self._read(rows, move), np.sqrt(move.chances)[:, None, None, None]
        return roots * (known - np.tensordot(move.chances, known, axes=1)), roots * noise

    def _squares_below(self, known, noise, room: np.ndarray, divisor: np.ndarray = ONE) -> None:
        """Require (‖known (1, ξ)‖² + ‖noise‖²) / divisor ≤ room (1, ξ), for all ‖ξ‖ ≤ 1."""
        program, q = self.program, known.shape[2]
        known, noise = known.reshape(-1, q, known.shape[3]), noise.reshape(-1, 1, noise.shape[3])
        if q == 1:
            return program.gram_below(np.vstack([known, noise]), room[None], divisor)
        of_noise, multiplier = program.variables(2)
        program.gram_below(noise, of_noise[None, None], divisor)
        program.nonnegative(multiplier)
        matrix = np.diag(np.append(-1.0, np.ones(q - 1)))[:, :, None] * multiplier
        matrix[0, 0] -= of_noise
        matrix[: len(room), 0, : room.shape[1]] += room / 2
        matrix[0, : len(room), : room.shape[1]] += room / 2
        return program.gram_below(known, matrix, divisor)

    def _outcomes(self, known: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return equally likely values, along the axis of the causes, that stand for a normal."""
        if not noise.size:
            return known
        if self.n_unknowns == 1:
            deviations = np.sqrt((noise**2).sum(axis=-2))
        else:
            deviations = self.program.variables(*known.shape[:-2])
            for at in np.ndindex(deviations.shape[:-1]):
                self.program.norm_below(noise[at], deviations[at])
        return total(known, _CELLS[:, None] * deviations[..., None, :])

    def _positive_part(self, values: np.ndarray) -> np.ndarray:
        if values.shape[-1] == 1:  # numbers
            return values.clip(0)
        above = self.program.variables(*values.shape[:-1])
        self.program.nonnegative(above)
        self.program.nonnegative(above, -values)
        return above


def _last_steps(case: Case, rows: np.ndarray) -> np.ndarray:
    steps = [0, *np.repeat(range(-1, case.N), case.n_x), *np.repeat(range(case.N), case.n_u)]
    return ((rows != 0) * steps).max(axis=1)

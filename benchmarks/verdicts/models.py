"""A case in its disguise as a Pyomo model, through the package's public names alone."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from benchmarks.verdicts.cases import LIMITS, Case, Requirement
from benchmarks.verdicts.disguises import Disguise
from benchmarks.verdicts.loops import mode_paths, reports, run_plant
from benchmarks.verdicts.regions import Region

COMPONENTS = {
    "average": "RobustAverageQuadratic",
    "mean square": "RobustMeanQuadratic",
    "cvar": "RobustCVaR",
    "covariance": "CovarianceBound",
    "mean": "RobustMeanBound",
    "path": "RobustBound",
    "chance": "ChanceConstraint",
}


class Model:
    """The Pyomo model `m`, and what its values mean in the case's own units."""

    def __init__(self, case: Case, disguise: Disguise) -> None:
        self.case, self.disguise = case, disguise
        self.units, self.origins = disguise.units, disguise.origins
        self._kernel = kernel = "kernel" in disguise.tags
        self._components = mjk if kernel else mj
        self.m = m = pmo.block() if kernel else pyo.ConcreteModel()
        first = disguise.first
        m.factor = pmo.parameter(first) if kernel else pyo.Param(initialize=first, mutable=True)

        own = case.decisions
        self.decisions = np.array([self._decision(k) for k in range(len(own.price))], object)
        if own.total is not None:
            balance = self.decisions.sum() == own.total
            m.balance = pmo.constraint(balance) if kernel else pyo.Constraint(expr=balance)
        self.plant = self._system()
        m.policy = self._components.AffinePolicy(system=self.plant, **self._policy_keywords())

        self.specifications, self.allowances = [], []
        self.cost = own.price @ self.decisions
        if own.curvature:
            self.cost += own.curvature * sum(p**2 for p in self.decisions)
        for k, asked in enumerate(case.requirements):
            self._specify(k, asked)
            if asked.price:
                self.cost += asked.price * self.allowances[k]
        sign = -1 if "maximise" in disguise.tags else 1
        objective = sign * float(self.units["cost"][0]) * (self.cost + disguise.constant)
        sense = pyo.minimize if sign > 0 else pyo.maximize
        m.cost = (pmo.objective if kernel else pyo.Objective)(expr=objective, sense=sense)

    def response(self) -> np.ndarray:
        """Return the response of the plain plant under the running controller."""
        case, controller = self.case, self.m.policy.controller()
        decisions = np.zeros((len(self.decisions), 1 + case.n_zeta + case.n_noise, 1))
        decisions[:, 0, 0] = [pyo.value(p) for p in self.decisions]

        def on(path: tuple[int, ...]) -> np.ndarray:
            # The loop is affine, so one run for each cause that acts gives all of it.
            acting = [0, *([] if case.region is None else 1 + case.region.coordinates)]
            acting += range(1 + case.n_zeta, decisions.shape[1])
            runs = [controller.start(strict=False) for _ in acting]

            def inputs(t: int, y: np.ndarray) -> np.ndarray:
                C, Dd = case.plant["C"][t, path[t]], case.plant["Dd"][t, path[t]]
                ys = y[:, acting, 0].T.copy()
                ys[1:] += ys[0]
                ys = self.units["y"] * (ys + C @ self.origins["x"] + Dd @ self.origins["d"])
                mode = (None, *reports(case, path, t))[-1]
                us = np.array([run.step(y, mode) for run, y in zip(runs, ys, strict=True)])
                us = us / self.units["u"] - self.origins["u"]
                us[1:] -= us[0]
                u = np.zeros((case.n_u, *y.shape[1:]))
                u[:, acting, 0] = us.T
                return u

            return run_plant(case, path, decisions, inputs)

        return np.array([on(path) for path in mode_paths(case)])

    def _variable(self, name: str, bounds=(None, None), integer: bool = False):
        if self._kernel:
            domain = pmo.IntegerSet if integer else pmo.RealSet
            variable = pmo.variable(domain_type=domain, lb=bounds[0], ub=bounds[1])
        else:
            variable = pyo.Var(bounds=bounds, domain=pyo.Integers if integer else pyo.Reals)
        setattr(self.m, name, variable)
        return variable

    def _decision(self, k: int):
        unit, origin = float(self.units["p"][k]), float(self.origins["p"][k])
        integer = self.case.decisions.integer and k == 0
        reach = 1 if integer else self.case.decisions.reach
        bounds = unit * (origin - reach), unit * (origin + reach)
        return self._variable(f"p{k}", bounds, integer) / unit - origin

    def _moving(self, name: str, values: np.ndarray) -> np.ndarray:
        if name not in self.disguise.moving:
            return values
        return np.frompyfunc(lambda value: value * self.m.factor, 1, 1)(values)

    def _system(self) -> mj.System:
        case, (x, u, y, d) = self.case, (self.units[q] for q in "xuyd")
        A, B, C, Bd, Dd, Bs, Ds, drift = case.plant.values()
        x_0, u_0, d_0 = (self.origins[q] for q in "xud")
        x0 = self._moving("x0", x * (case.x0 + x_0))
        if case.decisions.on_x0.any():
            x0 = x0 + x * (case.decisions.on_x0 @ self.decisions)
        rows, outputs, root = x[:, None], y[:, None], x[:, None] * case.x0_root
        radius = {"radius": case.radius} if case.radius else {}
        return mj.System(
            A=rows * A / x,
            B=rows * B / u,
            C=outputs * C / x,
            x0=x0,
            x0_cov=root @ root.T,
            drift=self._moving("drift", x * (drift + x_0 - A @ x_0 - B @ u_0 - Bd @ d_0)),
            chain=mj.MarkovChain(case.transition, case.initial, **radius),
            horizon=case.N,
            **({"Bd": rows * Bd / d, "Dd": outputs * Dd / d} if case.n_d else {}),
            **({"Bs": rows * Bs, "Ds": outputs * Ds} if case.n_e else {}),
        )

    def _policy_keywords(self) -> dict:
        case, keywords = self.case, dict(self.case.policy)
        if case.region is not None:
            keywords["uncertainty"] = self._sets(case.region)
        if case.baseline is not None:
            (F, L), (x, u, y) = case.baseline, (self.units[q] for q in "xuy")
            keywords["baseline"] = mj.Baseline(u[:, None] * F / x, x[:, None] * L / y)
        return keywords

    def _sets(self, region: Region) -> list:
        case, at = self.case, region.coordinates
        units = np.concatenate([self.units["x"], np.tile(self.units["d"], case.N)])[at]
        origin = np.concatenate([np.zeros(case.n_x), np.tile(self.origins["d"], case.N)])[at]
        zeta, sets = np.eye(case.n_zeta)[at] @ self.plant.zeta, []
        centre, radius = units * (region.centre + origin), units * region.radius
        if region.budget is not None:
            sets.append(mj.Budget(zeta - centre, radius, region.budget))
        elif region.box:
            sets.append(mj.Box(zeta, lower=centre - radius, upper=centre + radius))
        if region.faces is not None:
            sets.append(mj.Polytope((faces := region.faces / radius) @ zeta, 1 + faces @ centre))
        if region.weight is not None:
            middle = centre + radius * region.middle
            sets.append(mj.Ball(region.weight / radius @ (zeta - middle), 1))
        return sets

    def _signal(self, rows: np.ndarray, unit: float, raw: bool = False) -> tuple:
        """Return rows as a signal, and what is left in it of the origins: nothing, unless raw."""
        N, plant = self.case.N, self.plant
        units, origin = (
            np.concatenate([np.tile(of["x"], N + 1), np.tile(of["u"], N)])
            for of in (self.units, self.origins)
        )
        left = unit * rows[:, 1:] @ origin
        signal = unit * rows[:, 1:] / units @ mj.concatenate([plant.x[0], plant.w])
        return signal + self._moving("targets", unit * rows[:, 0] - left * (not raw)), left * raw

    def _form(self, asked: Requirement, unit: float):
        def squared(rows: np.ndarray) -> mj.Form:
            return unit * mj.sum_squares(self._signal(rows, 1)[0])

        def summed(rows: np.ndarray) -> mj.Signal:
            return self._signal(rows, unit)[0].sum()

        terms = [squared(asked.rows)] if len(asked.rows) else []
        if asked.linear is not None:
            terms.append(summed(asked.linear))
        if asked.kinks is not None:  # the last is minus the first
            kinks = self._signal(asked.kinks, unit)[0]
            terms += [mj.sum_abs(kinks[0]), mj.sum_max(kinks[1], 0)]
        if asked.by_mode is not None:
            term = squared if len(asked.rows) else summed
            terms.append(mj.by_mode(asked.time, [term(row[None]) for row in asked.by_mode]))
        return sum(terms[1:], terms[0])

    def _specify(self, k: int, asked: Requirement) -> None:
        unit, keywords = float(self.units["requirements"][k]), {"policy": self.m.policy}
        allowance = asked.lever @ self.decisions if asked.lever.any() else 0.0
        if asked.price and asked.kind in (*LIMITS, "covariance"):
            allowance = self._variable(f"top{k}") / unit

        def bound(values: np.ndarray) -> np.ndarray:
            values = self._moving("bounds", values)
            return np.array([value + unit * allowance for value in values.tolist()])

        if asked.kind in LIMITS:
            raw = "origin in bounds" in self.disguise.tags
            keywords["signal"], left = self._signal(asked.rows, unit, raw)
            for side, ends in zip(
                asked.sides, np.split(asked.bound, len(asked.sides)), strict=True
            ):
                keywords["upper" if side > 0 else "lower"] = side * bound(unit * ends + side * left)
        elif asked.kind == "covariance":
            keywords["signal"] = self._signal(asked.rows, np.sqrt(unit))[0]
            keywords["bound"] = np.diag(np.repeat(bound(unit * asked.bound), len(asked.rows)))
        else:
            keywords["form"] = self._form(asked, unit)
            if not asked.price:
                keywords["bound"] = bound(unit * asked.bound)[0]
        if asked.kind in ("chance", "cvar"):
            keywords["risk"] = asked.risk
        if asked.when is not None:
            keywords["when"] = asked.when
        if asked.region is not None:
            keywords["uncertainty"] = self._sets(asked.region)
        specification = getattr(self._components, COMPONENTS[asked.kind])(**keywords)
        setattr(self.m, f"requirement{k}", specification)
        free = asked.price and "form" in keywords
        self.specifications.append(specification)
        self.allowances.append(specification.bound / unit if free else allowance)

"""A case in its disguise as a Pyomo model, through the package's public names alone."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo

import pyomo_mjls as mj
import pyomo_mjls.kernel as mjk
from benchmarks.verdicts.cases import LIMITS, Case, Gain, Requirement, Restriction
from benchmarks.verdicts.disguises import Disguise, has_numeric_band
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
    """The Pyomo model `m`, and what its values mean in the case's own units.

    It states the case only after `change`, unless it is built `afresh`. A receding horizon hands it
    the `plant`.
    """

    def __init__(
        self, case: Case, disguise: Disguise, plant: mj.System | None = None, afresh: bool = False
    ) -> None:
        self.case = case
        self.disguise = disguise
        self.units = disguise.units
        self.origins = disguise.origins
        self._afresh = afresh
        self._changes: list[Callable] = []
        self._symbols = {}
        self._kernel = kernel = "kernel" in disguise.tags
        self._components = mjk if kernel else mj
        self.m = m = pmo.block() if kernel else pyo.ConcreteModel()

        own = case.decisions
        self.decisions = np.array([self._decision(k) for k in range(len(own.price))], object)
        if own.total is not None:
            balance = self.decisions.sum() == own.total
            m.balance = pmo.constraint(balance) if kernel else pyo.Constraint(expr=balance)
        self.plant = (
            disguised_system(case, disguise, self._x0, self._drift) if plant is None else plant
        )
        m.policy = self._components.AffinePolicy(system=self.plant, **self._policy_keywords())

        self.specifications, self.allowances = [], []
        self.cost = own.price @ self.decisions
        if own.curvature:
            self.cost += own.curvature * sum(p**2 for p in self.decisions)
        for k, asked in enumerate(case.requirements):
            self._specify(k, asked)
            if asked.price:
                self.cost += asked.price * self.allowances[k]
        if "far bound" in disguise.tags:
            self.cost += self._spare()
        sign = -1 if "maximise" in disguise.tags else 1
        objective = sign * float(self.units["cost"][0]) * (self.cost + disguise.constant)
        sense = pyo.minimize if sign > 0 else pyo.maximize
        m.cost = (pmo.objective if kernel else pyo.Objective)(expr=objective, sense=sense)

        if "late restrictions" in disguise.tags and not afresh:
            self._changes.append(self._restrict)
        else:
            self._restrict()
        if "removed specification" in disguise.tags and not afresh:
            self._add_decoy()

    def change(self) -> None:
        """Make the changes after which the model states the case."""
        while self._changes:
            self._changes.pop(0)()

    def restricted(self) -> Iterator[tuple[object, float, Restriction]]:
        """Yield each restricted gain's Var, its unit, and the restriction."""
        policy = self.m.policy
        u, y = self.units["u"], self.units["y"]
        if (largest := self.case.largest_gain) < np.inf:
            both_ways = Restriction(None, -largest, largest)
            yield from ((h, u[key[-1]], both_ways) for key, h in policy.h.items())
            yield from ((H, u[key[-2]] / y[key[-1]], both_ways) for key, H in policy.H.items())
        for restriction in self.case.restrictions:
            yield *self._gain(restriction.gain), restriction

    def _gain(self, gain: Gain) -> tuple[object, float]:
        window = gain.window or None
        unit = self.units["u"][gain.entry]
        if gain.is_offset:
            return self.m.policy.offset(gain.time, window)[gain.entry], unit
        matrix = self.m.policy.gain(gain.time, gain.read_at, window)
        return matrix[gain.entry, gain.output], unit / self.units["y"][gain.output]

    def _spare(self):
        """Return a Var that is zero at the optimum, and has a bound that stands for infinity."""
        return self._variable("spare", (0, self.disguise.far_side**4))

    def _restrict(self) -> None:
        for variable, unit, restriction in self.restricted():
            if restriction.integer:
                variable.domain = pyo.Integers
            elif restriction.lower == restriction.upper:
                variable.fix(float(unit * restriction.lower))
            else:
                variable.lb = float(unit * restriction.lower)
                variable.ub = float(unit * restriction.upper)

    def _add_decoy(self) -> None:
        """Add a specification that spoils the design, and is gone before the last solve."""
        push = self.plant.u[0][0] / float(self.units["u"][0]) - float(self.origins["u"][0])
        keywords = {"policy": self.m.policy}
        if self.case.n_noise or self.case.for_ever:
            self.m.decoy = self._components.RobustAverageQuadratic(form=push, bound=-5, **keywords)
        else:
            self.m.decoy = self._components.RobustBound(signal=push, upper=-5, **keywords)
        deleted = partial(delattr, self.m, "decoy")
        self._changes.append(deleted if self.disguise.first < 0.1 else self.m.decoy.deactivate)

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
        """Return data as symbols, if they move. Equal numbers get the same symbol."""
        if name not in self.disguise.moving:
            return values
        if "one Param" in self.disguise.tags:
            return np.frompyfunc(lambda value: value * self._symbol("factor", 1.0), 1, 1)(values)
        return np.frompyfunc(partial(self._symbol, name), 1, 1)(values)

    def _symbol(self, name: str, value: float):
        if (name, value) in self._symbols:
            return self._symbols[name, value]
        first = value if self._afresh else self.disguise.first
        if name == "bounds" and not self._afresh:  # so that the limits do not cross
            first = self.disguise.first * value
        attribute = "value"
        if "Expressions" in self.disguise.tags:
            symbol = pmo.expression(first) if self._kernel else pyo.Expression(expr=first)
            attribute = "expr"
        elif "fixed Vars" in self.disguise.tags:
            symbol = pmo.variable() if self._kernel else pyo.Var()
        else:
            symbol = (
                pmo.parameter(first) if self._kernel else pyo.Param(initialize=first, mutable=True)
            )
        setattr(self.m, f"{name}{len(self._symbols)}", symbol)
        if "fixed Vars" in self.disguise.tags:
            symbol.fix(first)
        self._symbols[name, value] = symbol
        self._changes.append(partial(setattr, symbol, attribute, value))
        return symbol

    def _x0(self, numbers: np.ndarray) -> np.ndarray:
        x0 = self._moving("x0", numbers)
        if self.case.decisions.on_x0.any():
            x0 = x0 + self.units["x"] * (self.case.decisions.on_x0 @ self.decisions)
        if "idle Var" in self.disguise.tags:
            # For ever nothing reads it. Its range is too narrow to matter to the judge.
            idle = self._variable("idle", (0, 1e-9 * float(self.units["x"].min())))
            x0 = np.array([entry + idle for entry in x0.tolist()])
        return x0

    def _drift(self, numbers: np.ndarray) -> np.ndarray:
        return self._moving("drift", numbers)

    def _policy_keywords(self) -> dict:
        case, keywords = self.case, dict(self.case.policy)
        if case.region is not None:
            keywords["uncertainty"] = self._sets(case.region)
        if case.baseline is not None:
            keywords["baseline"] = disguised_baseline(case, self.disguise)
        return keywords

    def _sets(self, region: Region) -> list:
        case, at = self.case, region.coordinates
        units = np.concatenate([self.units["x"], np.tile(self.units["d"], case.N)])[at]
        origin = np.concatenate([np.zeros(case.n_x), np.tile(self.origins["d"], case.N)])[at]
        zeta = self.plant.d[0] if case.for_ever else np.eye(case.n_zeta)[at] @ self.plant.zeta
        centre = units * (region.centre + origin)
        radius = units * region.radius
        far = units * self.disguise.far_side
        tags = self.disguise.tags if region is case.region else set()

        def above(lower: np.ndarray):
            if "far side" in tags:
                return mj.Box(zeta, lower=lower, upper=centre + far)
            return mj.Polytope(-zeta, -lower)

        sets = []
        if region.budget is not None:
            sets.append(mj.Budget(zeta - centre, radius, region.budget))
        elif region.box and "half-spaces" in tags:
            sets += [above(centre - radius), mj.Polytope(zeta, centre + radius)]
        elif region.box:
            sets.append(mj.Box(zeta, lower=centre - radius, upper=centre + radius))
        if region.faces is not None and region.weight is not None:  # a ball that is cut from below
            sets.append(above(centre + radius / region.faces.diagonal()))
        elif region.faces is not None:
            sets.append(mj.Polytope((faces := region.faces / radius) @ zeta, 1 + faces @ centre))
        if "far box" in tags:
            sets.append(mj.Box(zeta - centre, far))
        if "far face" in tags:
            sets.append(mj.Polytope(zeta, centre + far))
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
        steps = [*(plant.x[t] for t in range(N + 1)), *(plant.u[t] for t in range(N))]
        signal = unit * rows[:, 1:] / units @ mj.concatenate(steps)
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
            if "round-off" in self.disguise.tags and asked.price:
                values = values + unit * self.disguise.far_side**-3  # it shows only beside zero
            values = self._moving("bounds", values)
            ends = [value + unit * allowance for value in values.tolist()]
            # With an old Pyomo, `np.array` would read a named Expression as a list of its keys.
            return np.fromiter(ends, float if all(map(pyo.is_constant, ends)) else object)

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
        edited = "edited ends" in self.disguise.tags and has_numeric_band(asked)
        if edited and not self._afresh:  # it begins as an equality
            self._changes.append(partial(self._edit_upper, k, keywords["upper"]))
            keywords["upper"] = keywords["lower"]
        specification = getattr(self._components, COMPONENTS[asked.kind])(**keywords)
        setattr(self.m, f"requirement{k}", specification)
        free = asked.price and "form" in keywords
        self.specifications.append(specification)
        self.allowances.append(specification.bound / unit if free else allowance)

    def _edit_upper(self, k: int, ends: np.ndarray) -> None:
        for entry, end in enumerate(ends.tolist()):
            self.specifications[k].upper[entry] = end


def disguised_system(
    case: Case, disguise: Disguise, as_x0: Callable = np.asarray, as_drift: Callable = np.asarray
) -> mj.System:
    """Return the plant in a disguise's units and origins. The functions may make symbols."""
    x, u, y, d = (disguise.units[q] for q in "xuyd")
    x_0, u_0, d_0 = (disguise.origins[q] for q in "xud")
    A, B, C, Bd, Dd, Bs, Ds, drift = (M[0] if case.for_ever else M for M in case.plant.values())
    rows = x[:, None]
    outputs = y[:, None]
    root = rows * case.x0_root
    radius = {"radius": case.radius} if case.radius else {}
    return mj.System(
        A=rows * A / x,
        B=rows * B / u,
        C=outputs * C / x,
        x0=as_x0(x * (case.x0 + x_0)),
        x0_cov=root @ root.T,
        drift=as_drift(x * (drift + x_0 - A @ x_0 - B @ u_0 - Bd @ d_0)),
        chain=mj.MarkovChain(case.transition, case.initial, **radius),
        horizon=np.inf if case.for_ever else case.N,
        **({"Bd": rows * Bd / d, "Dd": outputs * Dd / d} if case.n_d else {}),
        **({"Bs": rows * Bs, "Ds": outputs * Ds} if case.n_e else {}),
    )


def disguised_baseline(case: Case, disguise: Disguise) -> mj.Baseline | None:
    if case.baseline is None:
        return None
    F, L = (gain[0] if case.for_ever else gain for gain in case.baseline)
    x, u, y = (disguise.units[q] for q in "xuy")
    return mj.Baseline(u[:, None] * F / x, x[:, None] * L / y)

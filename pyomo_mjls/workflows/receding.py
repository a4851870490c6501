"""Control by designing the policy again at every step."""

from __future__ import annotations

import logging
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pyomo.core.kernel.parameter import parameter

from pyomo_mjls.components.flavours import active_blocks
from pyomo_mjls.components.policy import PolicyPart
from pyomo_mjls.control import Controller
from pyomo_mjls.control.run import Run
from pyomo_mjls.problem import System
from pyomo_mjls.problem.plant.dynamics import MATRICES
from pyomo_mjls.problem.reading.arrays import Array, real_array, require_type
from pyomo_mjls.problem.reading.labels import Names, aligned
from pyomo_mjls.problem.reading.schedules import compressed
from pyomo_mjls.workflows.solving import (
    Ending,
    checked_model,
    checked_timelimit,
    find_solver,
    solve_once,
)

logger = logging.getLogger(__name__)


class NoPolicyError(RuntimeError):
    """A step was not solved, and there is no earlier policy to go on with.

    Attributes
    ----------
    status : str
        How the solve ended, such as "infeasible".
    model
        The model that was not solved, for `find_conflicts`.
    """

    status: str
    model: Any


@dataclass(frozen=True, eq=False)
class Step:
    """The input for one step of a `RecedingHorizon`, and where it came from.

    Attributes
    ----------
    u : (n_u,) array
        The input to apply.
    status : str
        How this step's solve ended: "optimal", or for example "infeasible" or "time limit".
    objective : float or None
        This step's optimum, if it has one.
    age : int
        How many steps ago the policy that gave `u` was solved.
    controller : Controller
        That policy.
    model
        The model that this step solved or tried to solve. A later step may change its values.
    """

    u: Array
    status: str
    objective: float | None
    age: int
    controller: Controller = field(repr=False)
    model: Any = field(repr=False)

    @property
    def solved(self) -> bool:
        """Whether `u` comes from this step's own optimum, and not from an older policy."""
        return self.age == 0


class RecedingHorizon:
    """Designs a policy from the present state and mode at each step, and gives its first input.

    If a step is not solved, the loop goes on with the last policy that was, and says so in what
    it returns. When that policy runs out, it raises `NoPolicyError`.

    There is no guarantee that the problem stays feasible, or that the loop is stable. The
    specifications hold for each policy over its own horizon, not for the chain of first inputs.

    Parameters
    ----------
    system : System
        The plant over one horizon, constant in time. Its x0 and its chain's start are not used.
    build : callable
        ``build(plant)`` returns a new model, of either flavour, with one `AffinePolicy` for
        ``plant``. That is `system` with mutable parameters for x0 and a chain that starts in the
        present mode. One model for each mode is kept, so take the state from ``plant.x[0]`` and
        never as a number.
    solver : str
        A name that ``SolverFactory`` knows.
    options, timelimit : optional
        The solver's own options, and the seconds for each solve.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import pyomo_mjls as mj
    >>> def build(plant):
    ...     m = pyo.ConcreteModel()
    ...     m.policy = mj.AffinePolicy(system=plant)
    ...     m.effort = mj.RobustAverageQuadratic(policy=m.policy, form=mj.sum_squares(plant.w))
    ...     m.cost = pyo.Objective(expr=m.effort.bound)
    ...     return m
    >>> loop = RecedingHorizon(mj.System(A=1, B=1, horizon=2), build)
    >>> loop.step([10]).u.round(3)
    array([-6.])
    """

    def __init__(
        self,
        system: System,
        build: Callable[..., Any],
        *,
        solver: str = "mjls",
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
    ) -> None:
        require_type("system", system, System, "Build one with System(A=, B=, horizon=).")
        _require_constant(system)
        if not callable(build):
            raise TypeError(
                f"build must be a function, but is a {type(build).__name__}. Pass one that takes "
                "the plant and returns a model."
            )
        find_solver(solver)
        self._system, self._build, self._solver = system, build, solver
        self._options, self._timelimit = dict(options or {}), checked_timelimit(timelimit)
        self._problems: dict[int, _Problem] = {}
        self._plan: _Plan | None = None

    def step(self, state: Any, mode: Hashable = None, *, y: Any = None, **keywords: Any) -> Step:
        """Solve from the present state and mode, and return the input to apply.

        A step that raises an error leaves the loop as it was, so it can be tried again. If the
        plant moves on under some other input instead, call `reset`.

        Parameters
        ----------
        state : (n_x,) array_like
            The state. If the system has an ``x0_cov`` or an uncertain z, which then describe the
            error of this estimate, it is the estimate from before `y` was measured.
        mode : label or int
            It can be left out if there is only one.
        y : (n_y,) array_like, optional
            The measured output. It can be left out if the state is exact and the output has
            neither noise nor disturbance.
        **keywords
            Passed on to ``build``, for whatever changes from step to step: the time, a forecast,
            a shrinking horizon. A step with keywords always builds a new model.

        Raises
        ------
        NoPolicyError
            If this step is not solved, and no earlier policy covers it.
        """
        system = self._system
        state = _vector("state", state, system.state_names)
        y = None if y is None else _vector("y", y, system.output_names)
        position = 0 if mode is None and system.chain.n_modes == 1 else system.chain.index(mode)

        problem, ending = self._solve(state, position, keywords)
        solved = ending.status == "optimal"
        run = problem.policy.controller().start() if solved else self._fallback(problem, ending)
        age = run.time
        y = _exact_output(run, state, position) if y is None else y
        u = run.step(y, system.chain.labels[position])
        self._plan = _Plan(run, position)
        if not solved:
            logger.warning("Going on with the policy of %d step(s) ago. %s", age, ending.message)
        return Step(u, ending.status, ending.objective, age, run.controller, problem.model)

    def reset(self) -> None:
        """Forget the last policy, as for a new run of the plant. The models are kept."""
        self._plan = None

    def __repr__(self) -> str:
        return f"<RecedingHorizon for {self._system!r}>"

    def _solve(
        self, state: Array, mode: int, keywords: Mapping[str, Any]
    ) -> tuple[_Problem, Ending]:
        kept = None if keywords else self._problems.get(mode)
        if kept is not None:
            kept.move_to(state)
            ending = self._attempt(kept)
            # The scaling for another state can be to blame, so only a new model's failure counts.
            if ending.status in ("optimal", "time limit", "maxTimeLimit"):
                return kept, ending
        problem = self._new_problem(state, mode, keywords)
        if not keywords:
            self._problems[mode] = problem
        return problem, self._attempt(problem)

    def _attempt(self, problem: _Problem) -> Ending:
        # A new solver each time: a persistent one would not see that x0 has moved.
        return solve_once(problem.model, find_solver(self._solver), self._options, self._timelimit)

    def _new_problem(self, state: Array, mode: int, keywords: Mapping[str, Any]) -> _Problem:
        # A kernel parameter needs no model to live on, and serves in expressions of both flavours.
        x0 = [parameter(entry) for entry in state.tolist()]
        chain = self._system.chain
        plant = self._system.replace(x0=x0, chain=chain.starting_from(chain.labels[mode]))
        model = checked_model(self._build(plant, **keywords))
        return _Problem(model, _policy_for(plant, model), x0, mode)

    def _fallback(self, problem: _Problem, ending: Ending) -> Run:
        """Return the run of the last policy, if it has an input for this step."""
        if self._plan is None:
            obstacle: str | None = "there is no earlier policy"
        elif (obstacle := self._plan.obstacle(problem.mode)) is None:
            return self._plan.run
        error = NoPolicyError(
            f"The step was not solved, and {obstacle}. {ending.message} Loosen the specifications "
            "(find_conflicts(error.model) says which), or apply a safe input and call reset()."
        )
        error.status, error.model = ending.status, problem.model
        raise error


@dataclass(frozen=True, eq=False)
class _Problem:
    """A model that starts in one mode, from any state."""

    model: Any
    policy: PolicyPart
    x0: list[parameter]
    mode: int

    def move_to(self, state: Array) -> None:
        for symbol, entry in zip(self.x0, state.tolist(), strict=True):
            symbol.value = entry


@dataclass(frozen=True, eq=False)
class _Plan:
    """The run of the last policy that was solved, and the last mode that it saw."""

    run: Run
    mode: int

    def obstacle(self, mode: int) -> str | None:
        """Say why the run has no next input in this mode, if it has none."""
        system = self.run.controller.system
        if self.run.time == system.horizon:
            return f"the last policy has used all its {system.horizon} step(s)"
        if system.chain.transition[self.mode, mode] == 0:
            before, now = system.chain.labels[self.mode], system.chain.labels[mode]
            return f"the last policy's chain gives {now!r} no chance to follow {before!r}"
        return None


def _require_constant(system: System) -> None:
    for name in (*MATRICES, "drift"):
        if len(compressed(getattr(system, name))) > 1:
            raise ValueError(
                f"system must be constant in time, but its {name} varies, and every step would "
                f"start it over. Call step(state, mode, t=t), and let build(plant, t) use "
                f"plant.replace({name}=...) with the values from t on."
            )


def _policy_for(plant: System, model: Any) -> PolicyPart:
    """Return the model's policy, checked to start where the plant does."""
    policies = [block for block in active_blocks(model) if isinstance(block, PolicyPart)]
    if len(policies) != 1:
        raise ValueError(
            f"build must return a model with one active AffinePolicy, but it has {len(policies)}. "
            "Give it just the policy whose input is to be applied."
        )
    system = policies[0].system
    if not (
        list(map(id, system.x0)) == list(map(id, plant.x0))
        and system.chain.labels == plant.chain.labels
        and np.array_equal(system.chain.initial, plant.chain.initial)
    ):
        raise ValueError(
            "build must design for the plant that it is given, but its policy has another x0 or "
            "starts in other modes. Pass that plant to AffinePolicy, or a plant.replace(...) that "
            "keeps both."
        )
    return policies[0]


def _exact_output(run: Run, state: Array, mode: int) -> Array:
    """Return y = C x, or raise if the policy was designed for an output that tells it more."""
    system, uncertainty = run.controller.system, run.controller.uncertainty
    z = np.column_stack([uncertainty.centre, uncertainty.basis])[: system.n_x]
    unknowns = {"an x0_cov": system.x0_cov, "an uncertain z": z, "Ds": system.Ds, "Dd": system.Dd}
    for name, unknown in unknowns.items():
        if unknown.any():
            raise ValueError(
                f"y must be given, but is None: the system has {name}, so the output does not "
                "follow from the state. Call step(state, mode, y=measured)."
            )
    return system.C[run.time, mode] @ state


def _vector(name: str, value: Any, names: Names) -> Array:
    vector = real_array(name, aligned(name, value, names))
    if vector.size != len(names) or vector.squeeze().ndim > 1:
        raise ValueError(
            f"{name} must have shape ({len(names)},), but has shape {vector.shape}. "
            f"Give one number for each of {list(names)}."
        )
    return vector.ravel()

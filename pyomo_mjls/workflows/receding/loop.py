"""Model predictive control for a Markov jump linear system: the loop of a receding horizon.

At each step, the user's ``build`` states a design problem from the present state, and the first
input of its optimal policy is applied. The plant's matrices depend on the mode of a Markov chain.
The controller is told a *report* of it, which may be late or may cover several modes. `Belief`
turns the reports into probabilities of the present mode, from which each design starts.

A `StepModel` is the Pyomo model of a step, and is used again where only the state has changed. A
solved policy is feedback over its whole horizon, so it can go on if later solves fail.
"""

from __future__ import annotations

import inspect
import logging
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np

from pyomo_mjls.control import AnyController
from pyomo_mjls.control.lost_outputs import MissingOutputError
from pyomo_mjls.control.run import Run
from pyomo_mjls.control.vectors import read_vector, read_with_gaps
from pyomo_mjls.problem import System
from pyomo_mjls.problem.chain.variants import varies_with_time
from pyomo_mjls.problem.plant.dynamics import BY_TIME_AND_MODE
from pyomo_mjls.problem.policies.information import Information
from pyomo_mjls.problem.reading.arrays import require_type
from pyomo_mjls.problem.reading.schedules import compressed
from pyomo_mjls.specifications.spreads import state_motion
from pyomo_mjls.support.linalg import Array
from pyomo_mjls.workflows.receding.belief import Belief
from pyomo_mjls.workflows.receding.step import NoPolicyError, Step
from pyomo_mjls.workflows.receding.step_model import StepModel, require_finite
from pyomo_mjls.workflows.solving import SolveOutcome, SolverCall

logger = logging.getLogger(__name__)


class RecedingHorizon:
    """Designs a policy from the present state and mode at each step, and gives its first input.

    If a step is not solved, the loop goes on with the last policy that was, and says so in what
    it returns. When that policy runs out, it raises `NoPolicyError`.

    There is no guarantee that the problem stays feasible, or that the loop is stable. The
    specifications hold for each policy over its own horizon, not for the inputs that are applied.

    A kept model is scaled for the state that it was built for. So if it is not solved, a new one is
    tried, and a step can take two solves. With ``purify="inputs"`` each step builds a new model.
    The loop keeps the tolerance of its earlier steps until `reset`, so a state that passes a limit
    by the solver's error is a feasible start.

    Where the mode is late or hidden, each plant's chain starts from the chances of the modes given
    the reports so far, and not given the states. A chain with a radius is then refused. An infinite
    horizon is always refused: design that policy once, and run it.

    Parameters
    ----------
    system : System
        The plant over one horizon, constant in time, as its chain must be. Its x0 is not used. Its
        chain's initial distribution is used only where the policy does not see the present mode.
    build : callable
        ``build(plant)`` returns a new model (environ or kernel) with one policy for
        ``plant``. That is `system` with mutable parameters for x0 and a chain that starts in the
        present mode. One model for each mode is kept, so take the state from ``plant.x[0]`` and
        never as a number.
    solver : str
        A name that ``SolverFactory`` knows.
    options, timelimit, gap : optional
        The solver's own options, and the seconds and the relative gap for each solve.
    warmstart : bool
        Start each solve from the last one in that mode, if the solver is one of "mjls".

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
        gap: float | None = None,
        warmstart: bool = True,
    ) -> None:
        require_type("system", system, System, "Build one with System(A=, B=, horizon=).")
        require_finite(system)
        _require_constant(system)
        if not callable(build):
            raise TypeError(
                f"build must be a function, but is a {type(build).__name__}. Pass one that takes "
                "the plant and returns a model."
            )
        self._system = system
        self._build = build
        self._solver = solver
        self._call = SolverCall.read(options, timelimit, gap, warmstart)
        self._call.solver(solver, kept={})  # raises if it is unavailable or unsuited
        # A model, and the solvers that hold its last solution, are kept for each report.
        self._models: dict[int | None, StepModel] = {}
        self._solvers: dict[int | None, dict[str, Any]] = {}
        # What the policy knows of the modes. Only a model that was built can tell.
        self._information: Information | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the last policy and the past modes, as for a new run. The models are kept."""
        self._belief = Belief(self._system.chain.initial, unreported=self._system.chain.initial)
        # The last policy that was solved, part of the way through its horizon.
        self._run: Run[AnyController] | None = None
        # The largest range of each state under any policy so far.
        self._motion = np.zeros(self._system.n_x)

    def step(
        self,
        state: Any,
        mode: Hashable = None,
        *,
        y: Any = None,
        applied: Any = None,
        **keywords: Any,
    ) -> Step:
        """Solve from the present state and mode, and return the input to apply.

        A step that raises an error leaves the loop as it was, so it can be tried again. If the
        plant moves on under some other input instead, call `reset`.

        Parameters
        ----------
        state : (n_x,) array_like
            The state. If the system has an ``x0_cov`` or an uncertain z, which then describe the
            error of this estimate, it is the estimate from before `y` was measured.
        mode : label or int
            What the policy may know: the present mode, or its report if the policy has
            ``observed``. With ``mode_delay=k`` it is that of k steps ago, and may be None in the
            first k steps. It can be left out if there is only one.
        y : (n_y,) array_like, optional
            The measured output. It can be left out if the state is exact and the output has
            neither noise nor disturbance. As in `Run.step`, it may lack what the mode does not
            measure.
        applied : (n_u,) array_like, optional
            The input that the plant really got at the step before, as in `Run.step`. It matters
            only if this step is not solved, since a new policy starts from `state`. If ``build``
            has a parameter of this name, it goes there instead, like the other keywords.
        **keywords
            Passed on to ``build``, for whatever changes from step to step: the time, a forecast,
            a shrinking horizon. A step with keywords always builds a new model.

        Raises
        ------
        NoPolicyError
            If this step is not solved, and no earlier policy covers it.
        """
        state = read_vector("state", state, self._system.state_names)
        y = None if y is None else read_with_gaps("y", y, self._system.output_names)
        if self._goes_to_build(applied):
            keywords["applied"] = applied
            applied = None
        elif applied is not None:
            applied = self._read_applied(applied)

        step_model, belief, outcome = self._solve(state, mode, keywords)
        solved = outcome.status == "optimal"
        run = step_model.policy.controller().start() if solved else self._run
        if run is None:
            raise _no_policy_error("there is no earlier policy", step_model, outcome)
        age = run.time  # the steps that this policy has made, which is 0 for a new one
        controller = run.controller
        if age == controller.system.horizon:
            raise _no_policy_error(
                f"the last policy has used all its {age} step(s)", step_model, outcome
            )
        y = _exact_output(controller, age, state, belief) if y is None else y
        # A delayed report may be about a step before this policy's first. The policy takes no
        # such report, since it was designed from the probabilities of the mode at its start.
        report = mode if age >= controller.mode_delay else None
        try:
            u = run.step(y, report, applied if age else None)
        except MissingOutputError:
            raise
        except ValueError as error:
            raise _no_policy_error(
                f"the last policy cannot go on ({error})", step_model, outcome
            ) from None
        # The step has succeeded, so the loop's state may change.
        self._run = run
        self._belief = belief
        if solved:
            self._motion = np.maximum(self._motion, state_motion(controller))
        else:
            logger.warning("Going on with the policy of %d step(s) ago. %s", age, outcome.message)
        return Step(u, outcome.status, outcome.objective, age, controller, step_model.model)

    def __repr__(self) -> str:
        return f"<RecedingHorizon for {self._system!r}>"

    def _goes_to_build(self, applied: Any) -> bool:
        """Say whether ``build`` has a parameter ``applied``, for which this is a value."""
        own = inspect.signature(self._build).parameters.get("applied")
        return own is not None and (applied is not None or own.default is own.empty)

    def _read_applied(self, applied: Any) -> Array:
        """Return the input that the plant got at the step before, or raise if there was none."""
        if self._run is None:
            raise ValueError(
                "applied must be None at the first step, also after reset(), but is given. It is "
                "the input that the plant got at the step before, so pass it from the second on."
            )
        return read_vector("applied", applied, self._system.input_names)

    def _solve(
        self, state: Array, mode: Hashable, keywords: Mapping[str, Any]
    ) -> tuple[StepModel, Belief, SolveOutcome]:
        """Solve this step's model: a kept one if it fits, and otherwise a new one.

        Return the model, the belief after the report `mode`, and how the solve ended.
        """
        if self._information is not None and not keywords:
            belief = self._belief.after(mode, self._system.chain, self._information)
            kept = self._models.get(belief.report)
            if kept is not None and kept.is_reusable_for(belief.present):
                kept.move_to(state)
                outcome = self._run_solver(kept, belief)
                # A kept model was scaled for another state, which can be to blame for a failure.
                # So a new one is tried, unless the time has run out.
                if outcome.status in ("optimal", "time limit", "maxTimeLimit"):
                    return kept, belief, outcome
        step_model, belief = self._build_model(state, mode, keywords)
        if not keywords:
            self._models[belief.report] = step_model
        return step_model, belief, self._run_solver(step_model, belief)

    def _run_solver(self, step_model: StepModel, belief: Belief) -> SolveOutcome:
        """Solve a model once, warm-started from the last solve with the same report."""
        # Violations are measured against the range that the states cover. The present state is only
        # as accurate as the steps that led to it, so their range counts, even for a plant at rest.
        step_model.policy.design.earlier_motion[:] = self._motion
        solver = self._call.solver(self._solver, kept=self._solvers.setdefault(belief.report, {}))
        return self._call.run(step_model.model, solver)

    def _build_model(
        self, state: Array, mode: Hashable, keywords: Mapping[str, Any]
    ) -> tuple[StepModel, Belief]:
        """Build this step's model, and return it with the belief after the report `mode`.

        The probabilities that it starts from depend on what its policy knows of the modes, which
        shows only once the model is built. So it is built on a guess, and again if that was wrong.
        The guess is that the policy knows what the last one did, or at first sees the mode.
        """
        system = self._system
        known = self._information

        def model_for(initial: Array, information: Information | None) -> StepModel:
            # With purify="inputs", the paper's purified outputs, the gains react to x0 only if it
            # is given in numbers. Mutable parameters in its place would change the policy.
            mutable = information is None or information.purify == "known"
            return StepModel.of(
                lambda plant: self._build(plant, **keywords),
                system,
                state,
                initial,
                mutable=mutable,
            )

        try:
            guess = self._belief.after(
                mode, system.chain, known or Information.read(system)
            ).present
        except ValueError:  # `mode` may be a report that only the policy, once built, can read
            guess = system.chain.initial
        step_model = model_for(guess, known)
        information = step_model.policy.design.policies.information
        if not information.sees_modes and varies_with_time(step_model.policy.system.chain):
            raise ValueError(
                "build must keep a constant chain if its policy has mode_delay or observed, but "
                "gives one that varies with time. The chances of the present mode would still come "
                "from the chain of system. Let the mode be seen, or design once for all the steps."
            )
        self._information = information
        belief = self._belief.after(mode, system.chain, information)
        is_mutable = step_model.x0 is not None
        if is_mutable != (information.purify == "known") or (belief.present != guess).any():
            step_model = model_for(belief.present, information)
        return step_model, belief


def _no_policy_error(reason: str, step_model: StepModel, outcome: SolveOutcome) -> NoPolicyError:
    """Return the error for a step without an input, with its status and its unsolved model."""
    error = NoPolicyError(
        f"The step was not solved, and {reason}. {outcome.message} Loosen the specifications "
        "(find_conflicts(error.model) says which), or apply a safe input and call reset()."
    )
    error.status = outcome.status
    error.model = step_model.model
    return error


def _require_constant(system: System) -> None:
    """Raise if a matrix, the drift, the noise or the chain of the system varies with time."""
    if varies_with_time(system.chain):
        raise ValueError(
            "system must be constant in time, but its chain varies, and every step would start it "
            "over. Give it a constant chain, call step(state, mode, t=t), and let build(plant, t) "
            "use plant.replace(chain=MarkovChain(P[t : t + N - 1], plant.chain.initial, labels))."
        )
    # `compressed` leaves a single time step of data that are the same at all times.
    varies = {name: len(compressed(getattr(system, name))) > 1 for name in BY_TIME_AND_MODE}
    varies["noise"] = system.noise is not None and system.noise.varies
    for name, is_varying in varies.items():
        if is_varying:
            raise ValueError(
                f"system must be constant in time, but its {name} varies, and every step would "
                f"start it over. Call step(state, mode, t=t), and let build(plant, t) use "
                f"plant.replace({name}=...) with the values from t on."
            )


def _exact_output(controller: AnyController, t: int, state: Array, belief: Belief) -> Array | None:
    """Return y = C x, or raise if the policy was designed for an output that tells it more.

    That is so if the state is only an estimate, with a covariance x0_cov or an uncertain error z.
    It is also so if noise (through Ds) or a disturbance (Dd) enters y, or the mode's C is unknown.
    If C is zero, the result is then None, and the run decides whether it can do without y.
    """
    system = controller.system
    uncertainty = controller.uncertainty
    C = system.C[t, belief.present > 0]  # that of each mode that is possible now
    unknowns = {
        "an x0_cov": system.x0_cov.any(),
        "an uncertain z": uncertainty.centre[: system.n_x].any()
        or abs(uncertainty.basis[: system.n_x]).sum(),
        "Ds": system.stated.Ds.any(),
        "Dd": system.Dd.any(),
        "a C that depends on an unseen mode": np.ptp(C, axis=0).any(),
    }
    if any(unknowns.values()) and not C.any():
        return None
    for name, is_present in unknowns.items():
        if is_present:
            raise ValueError(
                f"y must be given, but is None: the system has {name}, so the output does not "
                "follow from the state. Call step(state, mode, y=measured)."
            )
    return C[0] @ state

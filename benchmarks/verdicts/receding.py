"""Receding loops on an exact model, in which every step is feasible by construction.

One kind regulates a plant to zero, perhaps from a state whose square underflows. In the other, a
cart is pulled against a wall, on which it comes to rest. Its input is free, and moves the position
two steps later in a way that the present mode settles, so the wall can always be kept.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import pyomo_mjls as mj
from benchmarks.verdicts import chains, judge
from benchmarks.verdicts.cases import Case, Decisions, Requirement
from benchmarks.verdicts.dice import Dice
from benchmarks.verdicts.disguises import Disguise
from benchmarks.verdicts.models import Model, disguised_system
from benchmarks.verdicts.oracle import Oracle
from benchmarks.verdicts.regions import Region
from benchmarks.verdicts.stepping import WrongError, plain_input, reloaded

STEPS = 10
LONG_STEPS = 400


def random_loop(dice: Dice) -> Case:
    """Return the case of a loop's first step."""
    rng = dice.rng
    dice.tag("receding")
    resting = dice.tag("resting on a limit", "converging") == "resting on a limit"
    m = dice.pick(1, 2)
    N = dice.pick(2, 3)
    n_x = 2 if resting else dice.pick(1, 2)
    n_d = int(dice("disturbed", 0.3, resting))
    A = np.array([[[1, 1], [0, a]] for a in rng.uniform(0.7, 1.1, m)])[:, -n_x:, -n_x:]
    last = np.eye(n_x)[:, -1:]
    matrices = {
        "A": A,
        "B": rng.uniform(0.5, 1.5, (m, 1, 1)) * last,
        "C": np.eye(n_x),
        "Bd": last[:, :n_d],
        "Dd": np.zeros((n_x, n_d)),
        "Bs": np.zeros((n_x, 0)),
        "Ds": np.zeros((n_x, 0)),
    }
    plant = {name: np.broadcast_to(M, (N, m, *M.shape[-2:])) for name, M in matrices.items()}
    plant["drift"] = np.zeros((N, m, n_x))

    none = np.zeros(0)
    states, inputs = np.split(np.eye(1 + (N + 1) * n_x + N)[1 + n_x :], [N * n_x])
    effort = rng.uniform(0.1, 0.5) * inputs
    loss = Requirement("average", np.vstack([states, effort]), price=1, bound=np.zeros(1))
    requirements = [loss]
    x0 = rng.uniform(2, 5) * np.eye(n_x)[0]
    if resting:
        ends = np.repeat([10, -rng.uniform(0.5, 1.5)], N)
        kind = dice.tag("path", "path", "mean")
        requirements.append(Requirement(kind, states[::n_x], sides=(1, -1), bound=ends))
    elif dice("limits on all inputs", 0.3):
        requirements.append(Requirement("path", inputs, sides=(1, -1), bound=np.full(2 * N, 3.0)))
    if not dice("long loop", 0.03) and dice("tiny start", 0.8, not resting):
        x0 *= dice.pick(1e-8, 1e-20, 1e-100, 1e-150, 1e-158, 1e-200, 1e-305, 1e-318)
    initial, transition = chains.random_chain(dice, m)
    gusts = Region(np.arange(n_x, n_x + N), np.zeros(N), np.full(N, 0.05), box=True)
    return Case(
        plant=plant,
        x0=x0,
        x0_root=np.zeros((n_x, 0)),
        initial=initial,
        transition=transition,
        radius=0,
        region=gusts if n_d else None,
        baseline=None,
        policy={"memory": N - 1, "depth": N - 1},
        decisions=Decisions(np.zeros((n_x, 0)), none, 0, 1, None, False),
        requirements=[replace(asked, lever=none) for asked in requirements],
        tags=dice.tags,
    )


def judged_steps(
    case: Case, disguise: Disguise, rng: np.random.Generator, timelimit: float
) -> Iterator[str]:
    """Run the loop on the plain plant, and yield how each step's solve ended."""
    models = {}

    def build(plant: mj.System):
        model = Model(case, disguise, plant)
        models[id(model.m)] = model
        return model.m

    system = disguised_system(case, disguise)
    loop = mj.RecedingHorizon(system, build, solver=disguise.solver, timelimit=timelimit)
    steps = LONG_STEPS if "long loop" in case.tags else STEPS
    x = case.x0
    chances = case.initial
    for t in range(steps):
        mode = int(rng.choice(np.flatnonzero(chances)))
        try:
            step = loop.step(disguise.units["x"] * (x + disguise.origins["x"]), mode)
            status = str(step.status)
        except mj.NoPolicyError as error:
            status = str(error.status)
        if status in ("infeasible", "unbounded"):
            raise WrongError(f"{status}: step {t} of the loop, from {x}, has an optimum")
        yield status
        if status != "optimal":
            return
        u = step.u / disguise.units["u"] - disguise.origins["u"]
        if t % (steps // 3) == 0:
            now = replace(case, x0=x, initial=np.eye(case.modes)[mode])
            _judge_step(models[id(step.model)], now, mode, u)
        A, B, _, Bd, *_ = (matrix[0, mode] for matrix in case.plant.values())
        x = A @ x + B @ u - Bd @ np.full(case.n_d, 0.05)  # towards the wall
        chances = case.transition[mode]


def _judge_step(model: Model, case: Case, mode: int, u: np.ndarray) -> None:
    """Judge one step as any other design, and that its input is that design's first."""
    run = reloaded(model.m.policy.controller()).start(strict=False)
    if not abs(plain_input(case, model.disguise, run, (mode,), case.x0) - u).max() <= 1e-6:
        raise WrongError("unsafe: the loop's input is not that of its policy")
    truth = Oracle(case).truth()
    if truth.status != "optimal":  # the state is beyond the wall by round-off
        truth = replace(truth, optimum=-np.inf, complete=False)
    judge.judge_optimum(model, truth, case)

"""The proof that a loop stays bounded on every mode path, and the error if there is none.

That asks more than stability in mean square: the loop must not grow in any run of modes that can
last for ever, however improbable it is. Gains on purified outputs close no loop, so only the
policy's baseline can mend that.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from pyomo_mjls.methods.invariant.runs import At, Run, describe_run, fastest_run
from pyomo_mjls.methods.invariant.sides import Sides, Step
from pyomo_mjls.problem import System
from pyomo_mjls.support.linalg import Array, feeding
from pyomo_mjls.support.tolerances import DATA_ROUND_OFF


class UnboundedError(ValueError):
    """No bound was found that a loop keeps for ever."""


def contracting_sides(
    system: System, steps: Mapping[At, Step], units: Sequence[Array], detail: int, loop: str
) -> Sides:
    """Return the `Sides` of some steps, or raise if they can grow. `loop` names the recursion."""
    _, factor = _fastest_seen(system, steps)
    if factor > 1 + DATA_ROUND_OFF or (sides := Sides(system, steps, units, detail)).can_grow:
        raise unbounded(system, steps, loop)
    return sides


def unbounded(system: System, steps: Mapping[At, Step], loop: str) -> UnboundedError:
    """Return the error for a loop that has no bound, which names a run in which it has none."""
    run, factor = _fastest_seen(system, steps)
    baseline = "a baseline, such as Baseline.lqg(system),"
    if factor < 1 - DATA_ROUND_OFF:
        return UnboundedError(
            f"With horizon=math.inf, a limit needs {loop} to shrink the state on every mode path, "
            f"but no proof of that was found. Give the policy {baseline} with more margin."
        )
    effect = f"grows by {factor:.4g} in each step" if factor > 1 + DATA_ROUND_OFF else "never fades"
    return UnboundedError(
        f"A limit must hold at every step on every mode path, but {describe_run(system, run)}, and "
        f"under {loop} an error then {effect}. Give the policy {baseline} that shrinks it there. "
        "If none can, let the chain rule out so long a run, or bound a mean square instead."
    )


def _fastest_seen(system: System, steps: Mapping[At, Step]) -> tuple[Run, float]:
    """Return the `fastest_run` of the states that some output reads, sooner or later."""
    # The state may be longer at some stages, so all are padded to one length.
    n = max(step.onward.shape[1] for step in steps.values())

    def padded(rows: Array, height: int) -> Array:
        return np.pad(rows, [(0, height - len(rows)), (0, n - rows.shape[1])])

    matrices = {at: padded(step.onward, n) for at, step in steps.items()}
    outputs = np.vstack([padded(step.outputs, len(step.outputs)) for step in steps.values()])
    is_read = np.asarray(outputs.any(axis=0))
    seen = feeding(np.any(list(matrices.values()), axis=0), is_read)
    return fastest_run(system, {at: A[np.ix_(seen, seen)] for at, A in matrices.items()})

"""The largest counts and sizes that are accepted, each with its reason.

All lie well above real use. They catch a slip, such as seconds in the place of steps or raw
measurements in the place of modes, and a file that claims more than it holds. Each is checked
before memory or time is spent in proportion to the count. Within them, a policy's ``max_size``
limits the model (see `policies.capacity`).
"""

from __future__ import annotations

from pyomo_mjls.support.errors import ModelTooLargeError

MOST_STEPS = 1_000_000
"""A finite horizon. It is a century of hours, and a policy takes some kilobytes for each step."""

MOST_MODES = 2_000
"""The modes of a chain. Its matrices are dense, and its long run takes time cubic in the modes."""

MOST_PAIRS = 5_000
"""The period times the modes. These pairs form a chain, whose dense matrix then takes 200 MB."""

MOST_PROBABILITIES = 50_000_000
"""The entries of all a chain's matrices by time, or of its distributions. They take 400 MB."""

MOST_LAG = 1_000
"""A memory, a delay or a depth on an infinite horizon. A finite horizon caps them itself.

Each node of the tree, or the state of the closed loop, holds so many past steps.
"""

MOST_RUN_STEPS = 200_000_000
"""The steps of all the runs of a simulation. Even with one state they take about 10 GB."""

MOST_FILE_BYTES = 2_000_000_000
"""The size of a controller file. Reading it takes more than ten times as much memory."""

MOST_FILE_HISTORIES = 100_000
"""The histories of modes that a file may ask for, besides `HISTORIES_PER_GAIN` for each gain.

Where modes are hidden or late, many histories share a gain, so a short file can stand for a large
tree. This many are built in about a second, and are twice what the default ``max_size`` allows.
"""

HISTORIES_PER_GAIN = 100
"""With this allowance, the time to load a file grows only in proportion to its length."""


def require_at_most(what: str, count: int, limit: int, remedy: str) -> None:
    """Refuse a count that passes its limit. ``what`` begins the message."""
    if count > limit:
        found = f"{count:,}" if count < 10**18 else "far more"
        raise ModelTooLargeError(f"{what} must be at most {limit:,}, but is {found}. {remedy}")


def require_chain_size(name: str, modes: int, times: int = 1, remedy: str = "") -> None:
    """Refuse a chain of too many modes, or of too many matrices for its modes."""
    remedy = remedy or "Merge the modes that act alike."
    require_at_most(f"The number of modes in {name}", modes, MOST_MODES, remedy)
    require_at_most(
        f"The number of probabilities in {name}, with {modes} modes at {times} times,",
        times * modes**2,
        MOST_PROBABILITIES,
        f"{remedy} Or take fewer, longer steps.",
    )

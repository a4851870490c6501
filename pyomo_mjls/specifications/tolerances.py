"""The numbers by which the violation of a specification is judged.

An inequality "value ≤ bound" passes if value - bound ≤ tolerance · size. The user chooses the
tolerance, 1e-4 by default. ``spreads.py`` finds the *size* from these figures of the quantity:

- its *motion*, the range that it covers in simulated runs, over all times;
- its *scatter*, how much it differs between those runs at one time;
- its *terms*, the sum of the absolute values that are added up in it;
- its *plant motion*, how far one step would move it, as guessed from the plant's data alone.

The *width* is upper - lower, if it has both bounds. These rules apply in turn, so a later one wins:

1. size = min(|bound|, width, max(scatter, motion)). A bound or width of zero is left out. If
   neither remains, size = max(scatter, LEAST_SHARE_OF_MOTION · motion).
2. size ≥ LEAST_SHARE_OF_TERMS · terms.
3. size ≤ distance + MOST_PLANT_MOTIONS · plant motion. The distance is about that of the bound from
   zero, or from the quantity's value at the initial state x0 if that is nearer.
4. size ≥ NOMINAL_SIZE · min(|bound|, 1), with 1 for a bound of zero, if no input, noise or
   disturbance reaches the quantity.
"""

LEAST_SHARE_OF_MOTION = 1e-2
"""With this share of the motion, a quantity that is the same in every run has a size too."""

NEGLIGIBLE_BOUND = 1e-7
"""A bound or width below this share of the scatter stands for zero, and does not set the size."""

MOST_PLANT_MOTIONS = 1e3
"""The cap of rule 3. The policy's runs do not enter it, so divergence cannot widen a tolerance."""

LEAST_SHARE_OF_TERMS = 1e-9
"""The floor of rule 2, so that tolerance · size covers the round-off in the quantity."""

EQUILIBRIUM_ROUND_OFF = LEAST_SHARE_OF_TERMS**1.5
"""A state is in equilibrium at x0 if |A x0 + drift - x0| ≤ this share of |x0|.

The power only sets the value, about 3e-14, which is a little above the round-off in that sum.
"""

NOMINAL_SIZE = 1e-3
"""The size where the data suggest none. It is absolute, in the user's units.

It serves for a constant, for the motion of a state that only inputs move, and for a quantity that
the initial state alone determines.
"""

REFUTING_EXCESS = 1e-4
"""Simulation that passes a certified bound by this share of the size shows a fault, not round-off.

A single run refutes only a limit on every path. For a mean or another statistic, the simulated
value is the exact one over all mode paths, or else a lower confidence bound from a sample of runs.
"""

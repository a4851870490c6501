"""The numbers by which the violation of a specification is judged.

An inequality "value ≤ bound" passes if value - bound ≤ tolerance · size. The user chooses the
tolerance, 1e-4 by default. These constants are the floors and caps of the *size*, whose formula is
in ``spreads.py``. The *motion* of a quantity is the range that it covers in simulated runs, and its
*scatter* is how much it differs between runs at one time.
"""

LEAST_SHARE_OF_MOTION = 1e-2
"""The scatter counts as at least this share of the motion, so a certain quantity has a size too."""

NEGLIGIBLE_BOUND = 1e-7
"""A bound or width below this share of the scatter stands for zero, and does not set the size."""

MOST_PLANT_MOTIONS = 1e3
"""size ≤ distance to the bound + this multiple of the motion that the plant's data would cause.

The policy affects neither term, so one that diverges cannot widen its own tolerance.
"""

LEAST_SHARE_OF_TERMS = 1e-9
"""size ≥ this share of Σ |terms| of the quantity, so that tolerance · size covers the round-off."""

EQUILIBRIUM_ROUND_OFF = LEAST_SHARE_OF_TERMS**1.5
"""A state is in equilibrium at x0 if |A x0 + drift - x0| ≤ this share of |x0|, about 3e-14."""

NOMINAL_SIZE = 1e-3
"""The size where the data suggest none. It is absolute, in the user's units.

It serves for a constant, for the motion of a state that only inputs move, and for a quantity that
the initial state alone determines.
"""

REFUTING_EXCESS = 1e-4
"""A run that exceeds a certified bound by this share of the size shows a fault, not round-off."""

"""The tolerances by which the methods' checks accept a certificate.

A certificate is a solution of some conic inequalities that proves an upper bound on a worst case. A
solver finds it only approximately, so it is checked afterwards. Costs are scaled to order one.
"""

MARGINS = (1e-8, 1e-7, 1e-5)
"""The margins ε, tried in turn, with which a stagewise certificate is sought inside its cones.

The margin absorbs the solver's error but loosens the bound, so the smallest goes first.
"""

CYCLE_MARGINS = (1e-10, *MARGINS)
"""The same for an infinite horizon, whose cycle amplifies ε, and is cheap to solve once more."""

CERTIFICATE_ACCURACY = 1e-7
"""A certificate is rejected if an attained value exceeds it by more than this for each step."""

ENVELOPE_RESIDUAL = 1e-6
"""Envelopes fitted to given gains certify nothing if a row, of order one, fails by more."""

DEVIATION_FLOOR = 1e-10
"""No standard deviation is measured in a unit below this share of the mean.

A smaller one is within a million times the mean's round-off.
"""

SMALLEST_VARIANCE = 1e-300
"""The variance taken for an entry that is always zero. It only keeps a divisor positive."""

"""The tolerances by which the methods' checks accept a certificate.

A certificate is a solution of some conic inequalities that proves an upper bound on a worst case. A
solver finds it only approximately, so it is checked afterwards. Costs are scaled to order one.
"""

MARGINS = (1e-8, 1e-7, 1e-5)
"""The margins ε, tried in turn, with which the stagewise check seeks a certificate: M ⪰ ε I.

The margin absorbs the solver's error but loosens the bound, so the smallest goes first.
"""

CYCLE_MARGINS = (1e-10, *MARGINS)
"""The same for an infinite horizon, which begins with a smaller one.

There one step repeats, which amplifies ε, and the problem is cheap to solve once more.
"""

CERTIFICATE_ACCURACY = 1e-7
"""A stagewise certificate is rejected if a value that is attained exceeds it by more than this.

For a cost, that is for each step, and in the cost's unit. For a covariance it is relative to the
attained value, or to 1 if that is more.
"""

ENVELOPE_RESIDUAL = 1e-6
"""The most by which an inequality, of order one, may fail in a certificate from envelopes.

Envelopes are bounds on the state that hold on every mode path.
"""

DEVIATION_FLOOR = 1e-10
"""No standard deviation is measured in a unit below this share of the mean.

A smaller deviation is less than a million times the mean's round-off.
"""

SMALLEST_VARIANCE = 1e-300
"""The variance taken for an entry that is always zero. It only keeps a divisor positive."""

STEPS_OF_DRIFT = 1e6
"""A limit that is to hold for ever is certified for so many steps, if errors add up and never fade.

A lake's level under cells is such a case: a solver's error in the offsets stays in it for good.
"""

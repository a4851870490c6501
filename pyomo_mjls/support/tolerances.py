"""The tolerances for round-off, which every layer shares.

All but the last two are relative: a result counts as zero if |result| ≤ tolerance · Σ |terms|, over
the terms that were summed to give it. So no decision depends on units. The more arithmetic lies
behind a result, the wider its tolerance.
"""

from __future__ import annotations

import numpy as np

EPSILON = float(np.finfo(float).eps)
"""The spacing of floating-point numbers at one, about 2.2e-16."""

LAST_DIGITS = 1e-15
"""The error of one or two operations, such as the difference of two given numbers."""

SUM_ROUND_OFF = 1e-14
"""The error of one sum of products, such as an entry of a matrix product."""

FACTOR_ROUND_OFF = 1e-13
"""The error of a factorisation, or of several matrix products in a row.

An eigenvalue or a pivot that is this share of the largest does not count toward the rank.
"""

DATA_ROUND_OFF = 1e-12
"""The error in data that were themselves computed, by the user or by an earlier stage."""

CANCELLED = 1e-11
"""The error of an elimination or a recursion, in which each step inherits that of the last."""

LEAST_SQUARES_RANK = 1e-10
"""A least-squares fit ignores singular values below this share of the largest.

Fitting along such a direction would magnify `SUM_ROUND_OFF` into the fourth digit.
"""

SAME_VALUE = 1e-9
"""Two results of different computations count as equal if they agree to this share."""

SMALLEST_UNIT = 1e-120
"""No quantity is measured in a smaller unit, however small it is. This one is absolute.

A quadratic cost is measured in the square of a unit, which a solver may rescale further. The result
must stay far from the underflow at 1e-308.
"""

SMALLEST_ROOT = 1e-150
"""A root mean square below this counts as zero, since its square may underflow. It is absolute."""

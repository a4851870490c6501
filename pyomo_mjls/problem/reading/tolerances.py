"""How inexact a user's input may be before it is refused.

Weights and covariances must be symmetric and positive semidefinite (checked in `arrays`), and
probabilities must sum to one (checked in `chain.distributions`). Data that were computed miss this
slightly. Within these tolerances they are accepted and repaired.
"""

ROUND_OFF_BY_BYTES = {4: 1e-6, 2: 2e-3}
"""The relative error of an entry that is held in single or in half precision.

The first is about eight units in the last place, for the sums and products that gave the entry.
The second is two, since sums of half-precision numbers are formed in single precision. Where this
error explains more than the tolerances below, it takes their place.
"""

MATRIX_ROUND_OFF = 1e-7
"""The asymmetry, and the negative eigenvalue, forgiven in a matrix scaled to a unit diagonal.

The scaling, M_ij / √(M_ii M_jj), makes the verdict independent of the units of each coordinate.
"""

DIAGONAL_FLOOR = 1e-3
"""In that scaling, M_ii is replaced by max(|M_ii|, this · the largest entry of row and column i).

A diagonal entry far below the rest of its row has inherited the round-off of that row.
"""

PROBABILITY_SUM = 5e-7
"""How far from one the sum of a distribution may be.

This admits values that once passed through single precision, but not probabilities rounded by hand.
"""

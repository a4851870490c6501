"""How inexact a user's input may be before it is refused.

Weights and covariances must be symmetric and positive semidefinite (checked in `arrays`), and
probabilities must sum to one (checked in `plant.transitions`). Data that were computed, or stored
in single precision, miss this slightly. Within these tolerances they are accepted and repaired.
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

This admits single precision, but not probabilities rounded by hand.
"""

"""Bounds along every mode path: limits, piecewise-linear costs and CVaR.

The paths are too many to list, so those with the same last few modes share one affine bound, an
envelope. `design` states such bounds as cones in the gains, and `check` finds the worst cases of
given gains. docs/mathematics.md has the method.
"""

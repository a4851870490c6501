"""The sets in which the uncertainty ζ = (z, d) of the initial state and the disturbances lies.

Users state sets of the `kinds`. `geometry` intersects them into an `Uncertainty`, which designs and
analyses read. `audit` uses `containment` to check that no stated point was lost on the way.
"""

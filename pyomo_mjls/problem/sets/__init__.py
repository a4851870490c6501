"""The sets in which the uncertainty ζ = (z, d) of the initial state and the disturbances lies.

`kinds` has the sets that users state, such as `Box` and `Ball`. `geometry` intersects them into an
`Uncertainty`, which designs and analyses read. `audit` uses `containment` to check that no point of
the stated intersection was lost on the way.
"""

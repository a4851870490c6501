"""Forms: the convex functions of a trajectory that specifications bound or minimise.

`form` and `piecewise` hold what users write, `pieces` the standard form that the methods read, and
`completion` the rewriting of its squares that keeps its value accurate.
"""

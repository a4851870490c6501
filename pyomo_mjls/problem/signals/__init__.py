"""Signals: affine maps of a trajectory or of the uncertainty, and their algebra.

Users state specifications and sets in signals, such as ``plant.x[3] - plant.u.sum()``. `data` has
their fields, `signal` their algebra, `layout` the order of their columns, and `steps` those that a
system hands out. The other modules are helpers of these.
"""

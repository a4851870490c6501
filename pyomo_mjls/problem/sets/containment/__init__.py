"""The audit's tests of whether one convex set, given as a `Definition`, lies within another.

Nothing here comes from `geometry`, whose results are being checked. The few steps that both need
are written twice on purpose, so that one mistake cannot hide itself.
"""

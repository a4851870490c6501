"""Specifications in terms of conditional moments: the means and covariances given a branch.

A *branch* is a set of mode paths that take the same step. The moments of any causal policy follow
the plant's linear equations, and each specification is convex in them. On the branches of the
latest mode a state feedback attains any such moments, so there this is a design method. On any
branches it bounds all policies, for which `methods/relaxation/` uses it. docs/mathematics.md has
the method.

`statement.py` reads a specification as weights on each step, which is all that design and check
need of it.
"""

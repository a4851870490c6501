"""The tolerances of the sweeps' own. A verdict also rests on those of `solvers/tolerances.py`."""

PROBING_DAMPING = 1e-8
"""The damping of the sweep that gives a bound, over the size of the objective."""

REACH = 5.0
"""A bound allows for that damping on all policies within so many input sizes of the present one.

It so gives away 2.5e-7 of the objective, a quarter of the accuracy that is asked. A policy further
off could gain at most 1e-7 of the objective for each further size, and only through an input that
is all but free of cost. A conic solver's dual residual leaves as much open.
"""

LEAST_SIZE = 1e-3
"""No input or parameter has a smaller size than this, in the user's own units.

A plant at rest under a trace of noise suggests tiny sizes, though the model's own Vars may ask for
ordinary ones. Too large a size only makes the bound stricter.
"""

LEAST_SEEN_MOVE = 1e-2
"""If that sweep moves the policy by so many sizes, some input is all but free and has a slope."""

FAR_DAMPING = 1e-12
"""The damping of a further sweep, which follows such a slope ten thousand times as far."""

UNCANCELLED = 0.1
"""What it gains is real if it is this share of its terms. Less is what inexact prices leave."""

SETTLED_COST = 1e-8
"""For ever, a sweep counts only once a step changes its cost to go by at most this share.

The steps converge quadratically, so what is then left is round-off.
"""

LEAST_INFEASIBILITY = 1e-6
"""No model is called infeasible unless its rows, of order one, must give way by at least this."""

"""The tolerances that decide the geometry of an uncertainty set, and the verdict of its audit.

The geometry intersects the sets that the user states, and must decide whether the result is empty,
flat (without an interior) or centred at a common point. Its *reduction* rewrites the intersection
in centred and scaled coordinates, which gives the *processed* set. The audit then checks that the
processed set still holds every stated point.

A budget is a set ‖w‖∞ ≤ 1, ‖w‖₁ ≤ Γ. The tolerances for plain round-off are in
`support/tolerances.py`.
"""

from __future__ import annotations

# The geometry

SMALLEST_WIDTH = 1e-250
"""A positive radius or distance to a face is rounded up to this. It is absolute.

Rows are divided by such widths, and the quotient must stay well below the overflow at 1e308.
"""

BOUNDARY_TOLERANCE = 1e-9
"""Coordinates that equalities fix may lie outside a ball or a budget by this share of its size.

They then count as on its boundary. If they lie farther out, the intersection is refused as empty.
"""

SAME_CENTRE = 1e-9
"""A ball, box or budget counts as centred at a point that is this share of its radius away.

The reduction moves the set there, and so the audit must allow for the same distance.
"""

MARGIN_RESOLUTION = 1e-8
"""The least slack that a conic solve can tell from zero, as a share of the scale of its data.

Let the margin be the largest slack that some point has in all inequalities at once, in that scale.
A set counts as flat if |margin| is at most this, and as empty if the margin is below minus this.
"""

ACTIVE_TOLERANCE = 1e-6
"""A solver's point lies on a face of a budget if it is this near, in units of the radii."""

MEMBERSHIP_TOLERANCE = 1e-8
"""The relative error allowed in a point that is tested for membership.

In the audit it is a share of the point's distance from the centre, and in `Uncertainty.contains` a
share of the set's width.
"""

# The audit

AUDIT_ACCURACY = 1e-6
"""The share of its own width by which the processed set may fall short of the stated one.

The audit's solves are in units of that width, so their points may be infeasible by as much.
"""

AUDIT_ROUND_OFF = 5e-13
"""The error in a stated row a'ζ + b at the centre is taken to be this · (|a|'|centre| + |b|).

It is five times `FACTOR_ROUND_OFF`, below which the reduction sets such a value to zero.
"""

TANGENCY_FACTOR = 30.0
"""Widens `AUDIT_ACCURACY` where a ball's boundary passes through the processed set's centre.

A plane that should touch the ball, but cuts it to a depth ε, leaves a cap of width √ε. Depths up to
`AUDIT_ACCURACY` ** 1.5 count as tangent, and the root of that is about 30 `AUDIT_ACCURACY`.
"""

UNRESOLVED_RATIO = 1e9
"""A solver keeps no digit of a bound on a'ζ if a'ζ ranges over this many times max(|bound|, 1).

Such a set, as 1 ≤ d ≤ 1e20, gives a warning, and the audit does not pass it. A bound of 0 is safe.
"""

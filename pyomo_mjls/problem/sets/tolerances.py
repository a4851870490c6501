"""The tolerances that decide the geometry of an uncertainty set, and the verdict of its audit.

The geometry intersects the sets that the user states, and must decide whether the result is empty,
flat or centred at a common point. The audit then checks that the result still holds every stated
point. Those for plain round-off are in `support/tolerances.py`.
"""

from __future__ import annotations

# The geometry

SMALLEST_WIDTH = 1e-250
"""A positive radius or distance to a face is rounded up to this. It is absolute.

Rows are divided by such widths, and the quotient must stay well below the overflow at 1e308.
"""

BOUNDARY_TOLERANCE = 1e-9
"""Known values that lie outside a set by this share of its radius count as on its boundary.

Beyond it the intersection is refused as empty.
"""

SAME_CENTRE = 1e-9
"""A ball, box or budget counts as centred at a point that is this share of its radius away.

The reduction moves it there, and so the audit must allow for the same distance.
"""

MARGIN_RESOLUTION = 1e-8
"""The least slack that a conic solve can tell from zero, as a share of the scale of its data.

A set whose best point has less is flat, and one whose best point misses by more is empty.
"""

ACTIVE_TOLERANCE = 1e-6
"""A solver's point lies on a face of a budget if it is this near, in units of the radii."""

MEMBERSHIP_TOLERANCE = 1e-8
"""The error allowed in a point that is tested for membership, relative to the set's centre.

It is a share of the point's distance from the centre, or of the set's width.
"""

# The audit

AUDIT_ACCURACY = 1e-6
"""The share of its own width by which the processed set may fall short of the stated one.

The audit's solves are in units of that width, so their points may be infeasible by as much.
"""

AUDIT_ROUND_OFF = 5e-13
"""The error in a stated row at the centre, as a share of the sum of its absolute terms.

It is five times `FACTOR_ROUND_OFF`, below which the reduction sets such a value to zero.
"""

TANGENCY_FACTOR = 30.0
"""Multiplies `AUDIT_ACCURACY` along a ball whose boundary passes through the centre.

An error ε in the depth of a tangent plane leaves a cap of width about √ε. Depths up to
`AUDIT_ACCURACY` ** 1.5 count as tangent, and the root of that is about 30 `AUDIT_ACCURACY`.
"""

UNRESOLVED_RATIO = 1e9
"""If a row ranges over this many times one of its ends, a solver keeps no digit of that end.

Such a set gives a warning, and the audit does not pass it.
"""

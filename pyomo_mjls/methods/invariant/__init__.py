"""Limits that hold at every step of an infinite horizon, from the start on.

They hold if the closed loop stays in a set that meets them, whatever modes and disturbances come:
a robust invariant set. It is a *box* for each node of the scenario tree, plus a linear function of
the recent disturbances. A box is an upper bound on each of some linear functions, its *sides*.

A *stage* is a step's place in the period, and a *cycle* is one period. z is the uncertain part of
the first state. A *cell* is a set of mode paths that share their offset of the input.

`sides` chooses the sides, and `boxes` states how each step leads from one box into the next.
`errors` encloses the part of the loop that no gain moves, and `enclosure` joins the rest to it.
`design` states the result as cones, and `check` evaluates it for given gains. `stability` and
`steady` name the `runs` of modes that stand in the way.
"""

"""Limits that hold at every step of an infinite horizon, from the start on.

They hold if the closed loop stays in a set that meets them, whatever modes and disturbances come:
a robust invariant set. It is a *box* for each node of the scenario tree, plus a linear function of
the recent disturbances. A box is an upper bound on each of some linear functions, its *sides*.

`sides` chooses those, and `boxes` states how each step leads from one box into the next. `errors`
encloses the part of the loop that no gain moves, and `enclosure` joins the rest to it. `design`
states the result as cones, and `check` evaluates it for given gains. `runs` names the modes that
stand in the way.
"""

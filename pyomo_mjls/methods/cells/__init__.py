"""Limits and costs under a policy with cells, whose paths merge by the state that they lead to.

The trajectory is a *nominal* part, which the cells' offsets move, plus the *response* to the
disturbance and the noise (see `closed_loop/superposition.py`). A box for each cell encloses the
nominal state, and the other methods bound the response. `design` states these bounds as cones, and
`check` finds the worst cases of given gains. docs/mathematics.md has the method.
"""

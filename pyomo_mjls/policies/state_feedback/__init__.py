"""Feedback on the state, or on its Kalman estimate: u_t = h_t[mode] + K_t[mode] x_t.

The trajectory is not affine in K, so the design's variables are the conditional moments of states
and inputs (`unknowns.py`), and the gains follow from their values (`gains.py`). `filter.py` gives
the estimate, and `regulator.py` the gains where the moments leave them open. docs/mathematics.md
has the method.
"""

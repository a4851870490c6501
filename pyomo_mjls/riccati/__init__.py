"""Solving a model with state feedbacks by Riccati sweeps, and without their cones.

A specification bounds some *quantities*, such as a mean square or the entries of a covariance. Once
each has a *price*, the policy with the least priced sum comes from one Riccati sweep. Newton's
method finds the right prices, and each of its steps is a small conic problem: the user's own model,
with a linear model of the quantities. docs/riccati.md has the method.

- Reading the model: `route`, with `statement`, `quantities` and `parameters`.
- One policy at given prices: `stages` has its data, `sweep` finds the best gains, `values` the
  quantities that they give, and `curvature` how those change with the prices. `response` joins them.
- Finding the prices: `newton` makes the rounds, `master` one step, and `verdicts` says how they end.
"""

from pyomo_mjls.riccati import route as route  # which registers the solver

"""Solving a model with state feedbacks by Riccati sweeps, and without their cones.

A specification bounds some *quantities*, such as a mean square or the entries of a covariance. Once
each has a *price*, the policy with the least priced sum comes from one Riccati sweep. Newton's
method finds the right prices, and each of its steps is a small conic problem: the user's own model,
with a linear model of the quantities. docs/mathematics.md has the method.

- The way in is `route`, which `choice` advises.
- `reading` translates the model, with `statement`, `quantities` and `parameters`.
- At given prices, `sweep` finds the best gains, `values` the quantities that they give, and
  `curvature` how those change. They read `plant`, `stages` and `sizes`. `response` joins them.
- `newton` makes the rounds and `master` their steps. `trial` measures the point that a round
  offers, and `verdicts` decides.
"""

from pyomo_mjls.riccati import route as route  # which registers the solver

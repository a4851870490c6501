"""From a conic problem without integers to a checked verdict. `attempts.solve` is the way in.

- Scaling: `scaling` holds the change of variables, which `equilibration`, `centring`,
  `collinearity` and `alternative_scalings` choose.
- A claim of optimality: `acceptance` tests it, with the residuals of `optimality` and the
  projection of `feasibility`.
- A claim of infeasibility or unboundedness: `claims` tests it, with `certificates`.
- The result: `outcome`.
"""

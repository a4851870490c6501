"""From a Pyomo model to the standard form, and from a solution back to the model.

`translation.translate` is the way in. It finds the active components (`traversal`), reads each
constraint as rows in a cone (`constraints`, `quadratics`), stacks the rows into one
`ConicProblem`, and presolves that (`reduction`).
"""

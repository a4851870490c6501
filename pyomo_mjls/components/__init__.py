"""The Pyomo blocks that users put on a model: a policy, and the specifications that it must meet.

The layers below turn a specification into cones over sparse matrices. This one gives those cones
Pyomo variables and constraints, and keeps them up to date when the model is edited.

- `policy` and `catalogue` hold the public classes, and `environ` makes them Pyomo components.
- `part`, `design`, `specification`, `expanded`, `limits`, `shared` and `matrix_inequality` hold
  what a block contains and does, in ``pyomo.environ`` and ``pyomo.kernel`` alike.
- `attach`, `cones` and `rows` state conic constraints in Pyomo, `expressions` reads the user's
  expressions, and `flavours` hides the differences between environ and kernel.
"""

"""The coordinates q in which the bounds on the state are linear, and the set of q at each node."""

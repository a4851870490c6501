"""The stagewise sweep: one small matrix inequality for each node of the scenario tree.

A node stands for all mode paths with the same last few modes, and a sweep is a recursion over the
nodes, as in dynamic programming. This one serves a disturbance that reacts to the modes, a chain
with uncertain transition probabilities, and an infinite horizon. Its size is linear in the horizon.

The modules here put the closed loop's matrices on the tree, reduce its states, and state the pieces
of an inequality. `design` states the cones in the gains, and `check` finds the worst cases of given
gains.
"""

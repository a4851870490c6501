"""The stagewise sweep: one small matrix inequality for each node of the scenario tree.

It serves a disturbance that reacts to the modes, an uncertain chain, and an infinite horizon. Its
size is linear in the horizon. The modules here build and reduce the graph, and state the pieces of
an inequality. `design` has the cones in the gains, and `check` the worst cases of given gains.
"""

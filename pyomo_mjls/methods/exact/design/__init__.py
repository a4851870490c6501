"""The exact recursions over the scenario tree, called sweeps, as cones in the gains."""

"""The exact sweeps as cones in the gains."""

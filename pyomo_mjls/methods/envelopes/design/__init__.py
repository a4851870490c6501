"""Affine envelopes on the scenario tree, as cones in the gains."""

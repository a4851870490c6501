"""Specifications as cones over affine matrices. Knows nothing of Pyomo."""

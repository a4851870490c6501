"""Convex functions of a trajectory."""

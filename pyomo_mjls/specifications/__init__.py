"""Specifications as plain data: how each expands into cones, and how it is checked."""

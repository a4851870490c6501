"""Boxes around the states of each cell, and the costs on them, as cones in unknown gains."""

"""Maximising a convex quadratic over an uncertainty set, with a certified bound."""

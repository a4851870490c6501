"""Affine rules above the maxima of a form, and what noise adds to them."""

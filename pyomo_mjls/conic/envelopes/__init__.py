"""Bounds along every mode path, by affine envelopes on the folded tree."""

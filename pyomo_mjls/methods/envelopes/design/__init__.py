"""Envelopes, the affine bounds that many mode paths share, stated as cones in unknown gains."""

"""Signals: affine maps of a trajectory or of the uncertainty, and their algebra."""

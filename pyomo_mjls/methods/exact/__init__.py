"""Sweeps over a finite scenario tree, which give means, mean squares and covariances exactly."""

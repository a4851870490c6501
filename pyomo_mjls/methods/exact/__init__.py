"""Recursions over a finite scenario tree that give means, mean squares and covariances exactly."""

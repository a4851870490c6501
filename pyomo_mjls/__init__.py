"""Robust affine feedback policies for Markov jump linear systems, as Pyomo blocks."""

__version__ = "0.1.0"

"""Bounds along every mode path: limits, piecewise-linear costs and CVaR."""

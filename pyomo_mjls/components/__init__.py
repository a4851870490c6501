"""Thin Pyomo blocks over the conic layer, and the cone and row components they hold."""

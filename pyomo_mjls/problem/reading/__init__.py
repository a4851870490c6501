"""Turning what users hold (lists, pandas, Pyomo components) into checked arrays."""

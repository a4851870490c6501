"""The ways to bound a quantity, each in a folder of its own.

A method's *design* states the bound as cones in unknown gains. Its *check* finds the worst case of
given gains.
"""

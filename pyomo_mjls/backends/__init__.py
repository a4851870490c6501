"""The standard form of a conic problem, and one adapter for each solver. Knows no Pyomo."""

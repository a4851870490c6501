"""From a Pyomo model to the standard form, and from a solution back to the model."""

"""What pandas objects, dicts and Pyomo components hold: their cells and their indices."""

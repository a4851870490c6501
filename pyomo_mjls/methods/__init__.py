"""The ways to bound a quantity, each in a folder with its design apart from its check."""

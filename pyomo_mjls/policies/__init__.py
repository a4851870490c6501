"""Classes of policies to choose from, with a variable for each free gain."""

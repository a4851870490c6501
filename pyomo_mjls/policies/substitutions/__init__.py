"""Changes of variables that make the gains easier to solve for, and lose nothing."""

"""The kinds of set. Each file holds what users write, and the inequalities that it stands for."""

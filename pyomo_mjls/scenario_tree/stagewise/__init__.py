"""The closed loop as a graph of small linear maps, whose size does not grow with the horizon."""

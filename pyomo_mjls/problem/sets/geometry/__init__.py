"""The geometry of an intersection of sets, whatever their kinds."""

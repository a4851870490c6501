"""The cones of limits that hold for ever."""

"""Unknown moments, the recursion that ties them, and the cones of each specification."""

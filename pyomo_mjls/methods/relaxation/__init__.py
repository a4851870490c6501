"""What every causal policy must meet, affine or not, from which a bound on its cost follows.

Take any policy that meets a specification, and the mean of its states and inputs on each branch of
a folding of the mode paths. These *conditional means* follow the plant's linear equations
(`means.py`). By Jensen's inequality they also meet the specification (`inequalities.py`). So the
best objective over all such means is one that no policy can beat. docs/cells.md has the method.
"""

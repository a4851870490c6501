"""What every causal policy must meet, affine or not, from which a bound on its cost follows.

Take any policy that meets a specification, and the mean of its states and inputs on each branch of
a folding of the mode paths. These *conditional means* follow the plant's linear equations, as do
the covariances given the latest mode (`moments.py`). By Jensen's inequality they also meet the
specification. So the best objective over all such moments is one that no policy can beat.
docs/mathematics.md has the method.
"""

"""Rules, which are affine upper bounds on the maxima in a cost, and what noise adds to them."""

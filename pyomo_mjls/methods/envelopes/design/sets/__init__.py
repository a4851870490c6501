"""The coordinates of the envelopes, and the sets in which they lie at each node."""

"""The tolerances by which the methods' checks accept a certificate. Costs are of order one here."""

MARGINS = (1e-8, 1e-7, 1e-5)
"""How far inside its cones a stagewise certificate is sought, in turn, until one is confirmed."""

CYCLE_MARGINS = (1e-10, *MARGINS)
"""The same for ever. A cycle amplifies the margin, and is small enough to be solved once more."""

CERTIFICATE_ACCURACY = 1e-7
"""A certificate that a known case passes by more than this, for each step, proves nothing."""

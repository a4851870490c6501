"""The sets in which the uncertainty lies."""

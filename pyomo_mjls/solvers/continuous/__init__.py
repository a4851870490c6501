"""From a problem in standard form to a checked answer."""

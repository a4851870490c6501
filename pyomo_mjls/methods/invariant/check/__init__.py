"""The worst cases of a given controller, over all steps of an infinite horizon."""

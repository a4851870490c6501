"""An error that both the policies and the solvers know, though neither layer imports the other."""


class ModelTooLargeError(ValueError):
    """A model would expand into more than fits in memory, or than the policy's ``max_size``."""

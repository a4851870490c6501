"""The Markov chain of the modes, and all that follows from its transition matrix alone."""

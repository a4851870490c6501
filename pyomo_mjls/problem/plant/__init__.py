"""The Markov chain and the system that it switches."""

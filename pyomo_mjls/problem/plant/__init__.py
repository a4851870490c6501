"""The Markov jump linear system that is to be controlled.

`system` is the public class. `dynamics` reads its arguments, and `state_space` makes those from the
models of python-control or SciPy.
"""

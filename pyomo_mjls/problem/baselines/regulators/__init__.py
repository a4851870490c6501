"""The jump linear quadratic regulator, where one Riccati recursion does not solve it.

That is so on an infinite horizon (`stationary`, helped by `lmi`), and on a finite one if several
modes must share a gain (`finite`). `regulator` states the problem.
"""

"""Measures of work that do not depend on the machine."""

import sys
import tracemalloc


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def calls(action):
    """Count the calls of Python functions."""
    count = 0

    def record(_frame, event, _argument):
        nonlocal count
        count += event == "call"

    earlier = sys.getprofile()
    sys.setprofile(record)
    try:
        action()
    finally:
        sys.setprofile(earlier)
    return count


def depth(expression):
    """Count the levels of operators in a Pyomo expression."""
    count, level = 0, [expression]
    while level := [e for e in level if hasattr(e, "args")]:
        count += 1
        level = [argument for e in level for argument in e.args]
    return count

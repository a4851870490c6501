"""The worst cases of given gains, by running the plant's own equations along mode paths."""

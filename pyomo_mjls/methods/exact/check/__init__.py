"""The worst cases of given gains, by plain recursions that share no algebra with the design."""

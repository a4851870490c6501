"""The worst cases of a given controller with cells."""

"""Benchmarks. Run ``python -m benchmarks`` from the checkout, with nothing else running."""

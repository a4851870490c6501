"""The same quantities from a controller's gains, by plain second moments."""

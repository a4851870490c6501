"""The controller file, which docs/file-format.md specifies."""

"""The result of a fit, and its form on disk."""

"""Scores and uncertainty."""

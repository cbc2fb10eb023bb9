"""Losses on a run through each sweep, which may be pulled towards the data."""

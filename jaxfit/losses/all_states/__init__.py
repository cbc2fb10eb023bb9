"""Losses whose unknowns include the states along the way."""

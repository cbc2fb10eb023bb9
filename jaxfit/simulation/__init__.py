"""Integrating a model."""

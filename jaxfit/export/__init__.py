"""Models in the languages of other simulators."""

"""Steps in time through a recorded sweep."""

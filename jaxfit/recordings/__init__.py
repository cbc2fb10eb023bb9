"""Recordings, their readers and stimuli. Nothing here loads JAX."""

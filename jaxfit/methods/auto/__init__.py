"""The default method for current clamp."""

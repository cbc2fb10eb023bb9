"""The published methods for current clamp."""

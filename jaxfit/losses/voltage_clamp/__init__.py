"""The loss of a voltage clamp."""

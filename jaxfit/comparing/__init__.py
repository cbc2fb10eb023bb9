"""What a drug changed: comparing conditions of one cell."""

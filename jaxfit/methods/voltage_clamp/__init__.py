"""Methods that fit channels to the current under a voltage command."""

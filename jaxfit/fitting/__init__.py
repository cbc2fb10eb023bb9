"""`fit`: preparing a task, following a method through it, and judging what it found."""

"""What a fit minimizes."""

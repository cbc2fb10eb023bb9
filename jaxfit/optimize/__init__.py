"""Least-squares problems, their derivatives, and the loop that minimizes them."""

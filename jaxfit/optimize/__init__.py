"""How a loss is minimized: the unit box, Gauss-Newton steps, and the loop."""

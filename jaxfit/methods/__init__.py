"""The methods. Each is a function from a `Task` to an `Estimate`."""

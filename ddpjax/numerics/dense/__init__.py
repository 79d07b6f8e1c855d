"""The small dense linear and quadratic programs of one step."""

"""Where steps and rows lie in time."""

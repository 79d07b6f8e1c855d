"""One file for each kind of part: its keys, its physics, its rule in a simulation and its results."""

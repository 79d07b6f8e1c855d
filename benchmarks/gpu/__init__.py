"""`make gpu-check`: known optima on a GPU, and its speed beside the CPU."""

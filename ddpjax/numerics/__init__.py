"""Dense kernels and sweeps: arrays in, arrays out."""

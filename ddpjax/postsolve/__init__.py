"""What is read off a finished solve: derivatives, and the cause of a failure."""

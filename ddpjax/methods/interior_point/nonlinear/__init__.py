"""What a nonlinear program needs besides: the safeguards of Wächter and Biegler (2006)."""

"""From the user's functions and pytrees to flat, checked, cacheable programs."""

"""A finished fit, and everything that is read off its draws."""

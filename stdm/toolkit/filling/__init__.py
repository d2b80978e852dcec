"""Filling gaps, averaging and exporting the filled fields, and scoring the fills."""

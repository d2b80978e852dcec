"""How the climate model fills gaps and calibrates the intervals of its fills."""

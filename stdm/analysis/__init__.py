"""Studies built on fits: holdouts, baselines, comparisons in time, and checks."""

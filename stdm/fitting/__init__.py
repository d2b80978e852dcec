"""Running chains, and the Fit that they make. It knows no model by name."""

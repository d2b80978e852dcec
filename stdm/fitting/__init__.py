"""From labelled data to chains, wherever they run, and back to a Fit."""

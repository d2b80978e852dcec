"""Questions put to fits: filling, events, forecasts, and the paper's studies."""

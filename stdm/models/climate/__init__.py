"""The climate model: field = climatology + zonal layer + weather. It has three stages.

1. Before sampling    background, climatology, weather, evidence
2. The chains         gibbs, problem, parameters, terms, states, series, updates
3. Predicting         predictor, reconstruction, gaps, calibration, interpolation;
                      forecast, and hindcast with its filtering

`family.py` joins them to the rest of stdm.
"""

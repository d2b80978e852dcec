"""The climate model: field = climatology + zonal layer + weather.

1. Before sampling    background, climatology, weather, evidence
2. The chains         gibbs, problem, parameters, terms, states, series, updates
3. Filling a field    reconstruction, gaps, large_gaps
4. Correcting that    rehearsal, partners, calibration; and members, which are joint draws
5. Looking ahead      forecast, hindcast with its filtering, and the patterns in both

`family.py` and `predictor.py` join them to the rest of stdm.
"""

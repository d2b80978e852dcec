"""Analyses of fitted models: how well they predict, and what they find.

scores.py      holding values out, and scoring the predictions of them
baselines.py   simple predictors, to compare those scores with
residuals.py   residuals and replicated data
changes.py     how the transition coefficients A differ between periods
placebos.py    placebo tests of an estimated effect
"""

"""The paper's questions: how well a model predicts, and which field drives which.

scores.py            scoring predictions of held-out values; residuals and replicated data
baselines.py         simple predictors, to compare those scores with
comparison.py        scoring fits on later months
changes.py           how the transition coefficients A differ between the fits of two periods
granger.py           tests of the links between fields, and of their changes
site_regression.py   the regressions that those tests fit at every site
pooling.py           one p-value from the statistics of all the sites
placebos.py          placebo tests of an estimated effect
"""

"""The paper's questions, put to fits: holdout scores, baselines, changes in A, and placebos."""

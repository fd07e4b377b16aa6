"""Severity regression: its formula, its likelihood, and its results. `em` and `bayes` fit it."""

"""Likelihoods and optimisers. They improve a given candidate, and choose nothing."""

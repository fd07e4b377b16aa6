"""Sums of losses: two added, a year of them, and a year under a treaty."""

"""Losses as they were recorded, and what they say without a model."""

"""The choice of order, stages and threshold."""

"""The report: one HTML page from a fit."""

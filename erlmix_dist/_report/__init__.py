"""The report: one HTML page from a fit, its draws or a regression."""

"""From a fit to a posterior, and what is done with its draws."""

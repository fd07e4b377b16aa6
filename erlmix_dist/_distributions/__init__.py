"""The SciPy distributions."""

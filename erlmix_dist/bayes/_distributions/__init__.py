"""The PyMC distributions, from compiled terms up to the classes that users call."""

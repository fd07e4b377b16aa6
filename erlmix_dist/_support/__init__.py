"""Argument checks, compilation, warnings, progress and safe writes."""

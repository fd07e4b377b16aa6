"""Compiled scalar mathematics. Nothing here checks its input."""

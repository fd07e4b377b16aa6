import os

from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# PyMC 5 builds hundreds of small C modules, and optimising them takes longer than running them.
os.environ.setdefault("PYTENSOR_FLAGS", "gcc__cxxflags=-O0 -g0")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

"""The one internal model: a body, an optional tail and optional point masses, for many draws."""

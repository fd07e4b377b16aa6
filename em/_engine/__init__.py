"""Likelihoods and optimisers. They improve a given candidate, and choose nothing.

The searches use `Optimiser` and `SeparateOptimiser` for a mixture, and `TailData` and
`TailPosterior` for a tail. The other files hold the compiled kernels behind them, and `records.py`
defines the words that those share.

A component's *stage* is its gamma shape, which is a whole number in a finished Erlang mixture. A
mixture's *order* is its number of components, and *theta* is their scale if they share one.
"""

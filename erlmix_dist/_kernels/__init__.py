"""Compiled mathematics of gamma mixtures and the GPD. Nothing here checks its input.

`gamma` and `gpd` are single distributions, `mixture` sums gammas, and `spliced` joins a mixture to
a GPD tail. `terms` gives log-likelihood terms with their gradients, and `linear` serves tabulated
survival functions. A name that starts with `d_` is a derivative with respect to the rest of it.
"""

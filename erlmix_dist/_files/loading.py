"""Opening saved fits and posteriors."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

from erlmix_dist._data.observations import Losses
from erlmix_dist._results.fit import Fit, from_json

if TYPE_CHECKING:
    from erlmix_dist._regression.result import Regression
    from erlmix_dist.bayes import Posterior, RegressionPosterior

_HDF5 = b"\x89HDF"
_LARGEST_FIT = 100_000_000  # bytes


def load(
    path: str | os.PathLike[str], *, data: Losses | None = None
) -> Fit | Posterior | Regression | RegressionPosterior:
    """Open what a fit, a regression or a posterior saved. It can be priced at once.

    A loaded fit has no data. Pass them as `data` for plots, the bootstrap and the posterior: they
    are checked against the saved log-likelihood. A regression takes them back by `with_data`.

    Examples
    --------
    >>> import tempfile
    >>> from erlmix_dist import em
    >>> fit = em.fit([310, 450, 520, 700, 980, 1400])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/fit.json")
    ...     print(load(f"{folder}/fit.json").bic == fit.bic)
    True
    """
    file = Path(path).expanduser()
    with file.open("rb") as stream:
        start = stream.read(len(_HDF5))
        if start == _HDF5:
            from erlmix_dist.bayes._workflow.posterior import load_posterior

            return load_posterior(file, data)
        text = start + stream.read(_LARGEST_FIT)
        if stream.read(1):
            raise ValueError(f"{path} is not a saved fit: it is far too large.")
    if re.search(rb'"format"\s*:\s*"erlmix-dist regression"', text):
        from erlmix_dist._regression import result

        if data is not None:
            raise ValueError("A regression needs its covariates too: use load(path).with_data.")
        return result.from_json(text, str(path))
    fit = from_json(text, str(path))
    return fit if data is None else fit.with_data(data)

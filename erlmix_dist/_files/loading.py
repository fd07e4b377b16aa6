"""Opening saved fits, bootstraps and posteriors."""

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
    from erlmix_dist.em._fitters.bootstrap import Bootstrap
    from erlmix_dist.em._fitters.regression_bootstrap import RegressionBootstrap

_HDF5_SIGNATURE = b"\x89HDF"  # a posterior's NetCDF file starts so
_MAX_FIT_BYTES = 100_000_000  # so that a wrong file, however large, is not read into memory
_BOOTSTRAP_FORMAT = re.compile(rb'"format"\s*:\s*"erlmix-dist bootstrap"')
_REGRESSION_FORMAT = re.compile(rb'"format"\s*:\s*"erlmix-dist regression"')


def load(
    path: str | os.PathLike[str], *, data: Losses | None = None
) -> Fit | Bootstrap | Posterior | Regression | RegressionBootstrap | RegressionPosterior:
    """Open what a fit, a regression, a bootstrap or a posterior saved. It can be priced at once.

    A loaded fit has no data. Pass them as `data` for plots, the bootstrap and the posterior: they
    are checked against the saved log-likelihood. A regression takes them back by `with_data`.

    Returns
    -------
    Fit, Regression, or the bootstrap or the posterior of either
        Whichever was saved. The file's content decides, and not its name.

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
        start = stream.read(len(_HDF5_SIGNATURE))
        if start == _HDF5_SIGNATURE:
            from erlmix_dist.bayes._workflow.posterior import load_posterior

            return load_posterior(file, data)
        text = start + stream.read(_MAX_FIT_BYTES)
        if _BOOTSTRAP_FORMAT.search(text):  # which may be far larger than any fit
            from erlmix_dist.em._fitters.bootstrap_file import load_bootstrap

            return load_bootstrap(text + stream.read(), str(path), data)
        if stream.read(1):
            raise ValueError(f"{path} is not a saved fit: it is far too large.")
    if _REGRESSION_FORMAT.search(text):
        from erlmix_dist._regression import result

        if data is not None:
            raise ValueError("A regression needs its covariates too: use load(path).with_data.")
        return result.from_json(text, str(path))
    fit = from_json(text, str(path))
    return fit if data is None else fit.with_data(data)

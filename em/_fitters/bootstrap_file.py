"""Opening a saved bootstrap, of a fit or of a regression. docs/saved-files.md has the format."""

from __future__ import annotations

from typing import TYPE_CHECKING

from erlmix_dist._data.observations import Losses
from erlmix_dist._results import fit_file
from erlmix_dist._results.batch_file import batch_from_record
from erlmix_dist._results.fit import from_json
from erlmix_dist._results.trials import Record
from erlmix_dist.em._fitters.bootstrap import Bootstrap

if TYPE_CHECKING:
    from erlmix_dist.em._fitters.regression_bootstrap import RegressionBootstrap


def load_bootstrap(text: bytes, name: str, data: Losses | None) -> Bootstrap | RegressionBootstrap:
    """Any `data` are given to its fit, which is saved without them. `name` is for messages."""
    saved = fit_file.content_of(text, name, fit_file.BOOTSTRAP)
    if "regression" in saved:
        if data is not None:
            raise ValueError(f"{name} holds a regression's replicates, which need no data.")
        with fit_file.refusing_damage(name):
            return _of_regression(saved)
    with fit_file.refusing_damage(name):
        fit = from_json(saved["fit"], "Its fit")
        replicates = batch_from_record(saved["replicates"])
    if data is not None:
        fit = fit.with_data(data)
    return Bootstrap(fit, saved["failures"], saved["unconverged"], replicates)


def _of_regression(saved: Record) -> RegressionBootstrap:
    from erlmix_dist._regression import regression_file, result
    from erlmix_dist.em._fitters.regression_bootstrap import RegressionBootstrap

    regression = result.from_json(saved["regression"], "Its regression")
    fitted = result.predictor_of(regression)
    replicates = regression_file.draws_from_record(saved["replicates"], fitted)
    return RegressionBootstrap(regression, saved["failures"], saved["unconverged"], replicates)

"""What `erlmix fit` and `erlmix risk` do."""

import json
import sys
from argparse import Namespace
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import pandas as pd

from erlmix_dist import em, risk
from erlmix_dist._distributions.base import arguments_of
from erlmix_dist._files.claims import read_claims
from erlmix_dist._files.loading import load
from erlmix_dist._results.fit_file import encode
from erlmix_dist._support.jit import announcing_compilation
from erlmix_dist._support.progress import working
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist._support.writing import replacing, writable_target

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_TITLES = {
    "risk": "Risk measures",
    "bootstrap": "90% bootstrap intervals",
    "posterior": "Posterior medians and 90% intervals",
}


def run(options: Namespace) -> str:
    """The text for standard output."""
    notice = "erlmix: compiling for this machine, which takes up to a minute and happens once"
    with announcing_compilation(lambda: print(notice, file=sys.stderr, flush=True)):
        fit, tables = _fit(options) if options.command == "fit" else _risk(options)
    return _as_json(fit, tables) if options.json else _as_text(fit, tables)


def _check(options: Namespace) -> None:
    """Refuse now what would otherwise fail after the work is done."""
    if options.threshold is not None and not options.splice:
        raise ValueError("--threshold goes with --splice.")
    if options.save_posterior and not options.bayes:
        raise ValueError("--save-posterior goes with --bayes.")
    if options.bootstrap == 0 or options.jobs == 0:
        raise ValueError("--bootstrap and --jobs cannot be 0.")
    if options.plot and Path(options.plot).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot must end in one of {', '.join(_PLOT_FORMATS)}.")
    paths = (options.save, options.save_posterior, options.plot)
    targets = [writable_target(path) for path in paths if path is not None]
    if len({*targets, Path(options.file).expanduser().resolve()}) <= len(targets):
        raise ValueError("An output would overwrite the claims file or another output.")


def _fit(options: Namespace) -> tuple[em.Fit, dict[str, pd.DataFrame]]:
    _check(options)
    with working("Reading and fitting"):
        reading = {name: getattr(options, name) for name in read_claims.__kwdefaults__ or {}}
        data = read_claims(options.file, options.column, **reading)
        threshold = "auto" if options.threshold is None else options.threshold
        fit = em.fit_splice(data, threshold=threshold) if options.splice else em.fit(data)
    if options.save:
        fit.save(options.save)
    empirical = risk.table(data, options.levels).add_prefix("empirical_")
    tables = {"risk": pd.concat([risk.table(fit, options.levels), empirical], axis=1)}
    draws: Any = None
    if options.bootstrap:
        if options.bootstrap < 50:
            warn("So few replicates give unreliable intervals. Use 200.", ConvergenceWarning)
        draws = em.bootstrap(fit, options.bootstrap, rng=options.seed, n_jobs=options.jobs)
        tables["bootstrap"] = risk.table(draws, options.levels)
    if options.bayes:
        draws = _posterior(fit, options)
        tables["posterior"] = risk.table(draws, options.levels)
    if options.plot:
        _plot(fit, draws, options.plot)
    return fit, tables


def _posterior(fit: em.Fit, options: Namespace) -> Any:
    from erlmix_dist import bayes

    with redirect_stdout(sys.stderr):  # PyMC draws its progress bar on standard output
        posterior = bayes.sample(fit, random_seed=options.seed, progressbar=sys.stderr.isatty())
    if options.save_posterior:
        posterior.save(options.save_posterior)
    return posterior


def _plot(fit: em.Fit, draws: Any, path: str) -> None:
    import matplotlib

    matplotlib.use("agg")
    from erlmix_dist import plots

    with replacing(path) as temporary:
        plots.overview(fit, draws)[0, 0].figure.savefig(temporary, dpi=110)


def _risk(options: Namespace) -> tuple[em.Fit | None, dict[str, pd.DataFrame]]:
    model = load(options.file)
    if isinstance(model, em.Fit):
        return model, {"risk": risk.table(model, options.levels)}
    return model.fit, {"posterior": risk.table(model, options.levels)}


def _as_text(fit: em.Fit | None, tables: dict[str, pd.DataFrame]) -> str:
    def amount(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"

    parts = [] if fit is None else [str(fit.summary())]
    for name, table in tables.items():
        shown = table.reset_index().astype({"p": str})
        parts.append(f"{_TITLES[name]}\n{shown.to_string(index=False, float_format=amount)}")
    return "\n\n".join(parts)


def _as_json(fit: em.Fit | None, tables: dict[str, pd.DataFrame]) -> str:
    document: dict[str, Any] = {}
    if fit is not None:
        names = ("method", "n", "order", "loglik", "aic", "bic", "lam", "converged")
        weights = {"weights": fit.dist.weights, "truncated_weights": fit.dist.truncated_weights}
        document["fit"] = (
            {name: getattr(fit, name) for name in names} | arguments_of(fit.dist) | weights
        )
    document |= {name: table.reset_index().to_dict("records") for name, table in tables.items()}
    return json.dumps(encode(document), indent=1, allow_nan=False)

"""Refusing at once the options that would otherwise be ignored, or fail after the work is done."""

from argparse import Namespace
from pathlib import Path

from erlmix_dist._support.writing import writable_target

_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_fit_options(options: Namespace) -> None:
    """Those of `erlmix fit`."""
    _check_model(options)
    if options.bootstrap == 0:
        raise ValueError("--bootstrap cannot be 0.")
    if options.save_bootstrap and options.bootstrap is None:
        raise ValueError("--save-bootstrap goes with --bootstrap.")
    if options.plot and Path(options.plot).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot must end in one of {', '.join(_PLOT_FORMATS)}.")
    _check_shared_options(options, command_output=options.plot)


def check_report_options(options: Namespace) -> None:
    """Those of `erlmix report`."""
    _check_shared_options(options, command_output=options.output)
    _check_regression_options(options)
    if options.bayes and options.bootstrap is not None:
        raise ValueError("A report takes its intervals from --bayes or --bootstrap, not both.")
    if options.save_bootstrap and (options.bayes or options.bootstrap == 0):
        raise ValueError("--save-bootstrap needs a bootstrap, and this report makes none.")


def _check_model(options: Namespace) -> None:
    is_regression = options.formula is not None
    is_automatic = options.auto or is_regression
    if options.threshold is not None and not options.splice:
        raise ValueError("--threshold goes with --splice.")
    if is_automatic and (options.splice or options.scales or options.point_masses):
        raise ValueError(
            "--auto and --formula choose the tail, the scales and the point masses themselves."
        )
    if options.xi_penalty is not True and not is_automatic:  # True is its default
        raise ValueError("--xi-penalty and --no-xi-penalty go with --auto or --formula.")
    _check_regression_options(options)
    masses = options.point_masses or []
    if masses != ["auto"] and any(isinstance(amount, str) for amount in masses):
        raise ValueError("--point-masses takes amounts, or auto.")


def _check_regression_options(options: Namespace) -> None:
    if options.formula is not None:
        return
    if options.offset or options.at:
        raise ValueError("--offset and --at go with --formula.")
    if options.spread != "auto" or options.credibility:
        raise ValueError("--spread and --credibility each go with --formula, which may be 1.")


def _check_shared_options(options: Namespace, command_output: str | None) -> None:
    """`command_output` is the file that only this command writes: the plot, or the report."""
    if options.save_posterior and not options.bayes:
        raise ValueError("--save-posterior goes with --bayes.")
    if options.jobs == 0:
        raise ValueError("--jobs cannot be 0.")
    outputs = (options.save, options.save_bootstrap, options.save_posterior, command_output)
    files = [writable_target(path) for path in outputs if path is not None]
    sources = (options.file, options.index, getattr(options, "exposure", None))
    files += {Path(path).expanduser().resolve() for path in sources if path is not None}
    if len(set(files)) < len(files):
        raise ValueError("An output would overwrite the claims file, an input or another output.")

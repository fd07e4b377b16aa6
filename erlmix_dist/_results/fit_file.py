"""Fits, regressions and bootstraps as plain JSON. docs/saved-files.md describes the formats."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from erlmix_dist._distributions.base import arguments_of
from erlmix_dist._distributions.erlang import (
    ErlangFamily,
    ErlangGPD,
    ErlangMixture,
    LogShares,
    printable_weights,
)
from erlmix_dist._support.version import __version__

FIT = "erlmix-dist fit"
REGRESSION = "erlmix-dist regression"
BOOTSTRAP = "erlmix-dist bootstrap"
VERSIONS = {FIT: 3, REGRESSION: 2, BOOTSTRAP: 1}  # the newest that can be read
T = TypeVar("T")


def encode(value: Any) -> Any:
    """Strict JSON has no infinity or NaN, so those become the strings "inf", "-inf" and "nan"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [encode(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _decode(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _decode(item) for key, item in value.items()}
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    return float(value) if value in ("inf", "-inf", "nan") else value


def _checksum(content: Any) -> str:
    """Of the values, not their spelling: a tool that rewrites 1.0 as 1 has damaged nothing."""
    canonical = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()


def dumps(dist: ErlangFamily, rest: dict[str, Any], kind: str, version: int) -> str:
    """The file's text, from the distribution and the fit's other fields."""
    parameters = arguments_of(dist)
    distribution = {
        "family": type(dist).__name__,
        **parameters,
        "weights": printable_weights(dist),
        "log_truncated_weights": parameters["weights"].values,
    }
    if dist.atoms:
        distribution["point_masses"] = list(dist.atoms.items())
    return text_of({"distribution": distribution, **rest}, kind, version, indent=1)


def text_of(content: dict[str, Any], kind: str, version: int, indent: int | None = None) -> str:
    """A file's text: this content, under a header that names the format and has a checksum."""
    content = encode(content)
    header = {"format": kind, "format_version": version, "written_by": __version__}
    document = {**header, "sha256": _checksum(content), "fit": content}
    return json.dumps(document, indent=indent, allow_nan=False) + "\n"


def loads(
    text: str | bytes, name: str, build: Callable[[ErlangFamily, Any], T], kind: str = FIT
) -> T:
    """What `build` makes of the distribution and the rest. `name` is for error messages."""
    content = content_of(text, name, kind)
    with refusing_damage(name):
        parameters = content["distribution"]
        family = {"ErlangMixture": ErlangMixture, "ErlangGPD": ErlangGPD}[parameters.pop("family")]
        parameters["weights"] = LogShares(np.array(parameters.pop("log_truncated_weights"), float))
        parameters["point_masses"] = dict(parameters.get("point_masses", ()))
        return build(family(**parameters), content)


def content_of(text: str | bytes, name: str, kind: str) -> dict[str, Any]:
    """What `text_of` wrote, once its format, its version and its checksum have passed."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"{name} is damaged, or is not a saved fit: it is not JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != kind:
        raise ValueError(f'{name} is not a saved fit: it lacks "format": "{kind}".')
    version = document.get("format_version")
    newest = VERSIONS[kind]
    if isinstance(version, int) and version > newest:
        raise ValueError(
            f"{name} has format version {version}, which is newer than this erlmix-dist reads "
            f"({newest}). Upgrade the package."
        )
    is_intact = document.get("sha256") == _checksum(document.get("fit"))
    if version not in range(1, newest + 1) or not is_intact:
        raise ValueError(f"{name} is damaged or was edited: it does not match its checksum.")
    return _decode(document["fit"])


@contextmanager
def refusing_damage(name: str) -> Iterator[None]:
    """Any error in building something from a file's content means that the file is damaged."""
    try:
        yield
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is damaged: {type(error).__name__}: {error}") from None

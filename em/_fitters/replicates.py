"""What every bootstrap shares: running its replicates, and accounting for those that fail."""

import os
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from erlmix_dist._results import fit_file
from erlmix_dist._results.draws import DrawSet
from erlmix_dist._results.trials import Record
from erlmix_dist._support.progress import track
from erlmix_dist._support.warnings import ConvergenceWarning, warn
from erlmix_dist._support.writing import replacing

T = TypeVar("T")
Replicate = Callable[[np.random.Generator], tuple[T, bool]]  # its result, and whether it converged

_SEED_WORDS = 4


class Replicates(DrawSet):
    """The draws of a bootstrap, whether of a fit or of a regression."""

    failures: tuple[str, ...]
    unconverged: int

    @abstractmethod
    def __len__(self) -> int:
        """The number that are kept."""

    @abstractmethod
    def _record(self) -> Record:
        """What a file holds of the original and of the replicates."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, without the data, as JSON that `erlmix_dist.load` reads back exactly."""
        content = {**self._record(), "failures": self.failures, "unconverged": self.unconverged}
        kind = fit_file.BOOTSTRAP
        text = fit_file.text_of(content, kind, fit_file.VERSIONS[kind])
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def _coords(self) -> dict[str, np.ndarray]:
        return {"draw": np.arange(len(self))}

    def _warnings(self) -> tuple[str, ...]:
        return _troubles(len(self), self.failures, self.unconverged)


@dataclass(frozen=True, eq=False)
class Outcome(Generic[T]):
    """The replicates' results, why any failed, and how many of those kept did not converge."""

    kept: list[T]
    failures: tuple[str, ...]
    unconverged: int


def run_replicates(
    replicates: list[Replicate[T]], rng: np.random.Generator, n_jobs: int | None, progress: bool
) -> Outcome[T]:
    """Each has a seed of its own, so the results do not depend on `n_jobs`."""
    from joblib import Parallel, delayed

    draws = len(replicates)
    seeds = np.random.SeedSequence(rng.integers(2**63, size=_SEED_WORDS)).spawn(draws)
    tasks = map(delayed(_attempt), replicates, seeds)
    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that can only return everything at the end
        parallel = Parallel(n_jobs=n_jobs)
    results = list(track(parallel(tasks), draws, "Bootstrap", progress))
    failures = tuple(result for result in results if isinstance(result, str))
    finished = [result for result in results if not isinstance(result, str)]
    if not finished:
        raise ValueError(f"All {draws} bootstrap replicates failed: {_commonest(failures)}")
    unconverged = sum(not converged for _, converged in finished)
    if notes := _troubles(len(finished), failures, unconverged):
        warn(" ".join(notes), ConvergenceWarning)
    return Outcome([result for result, _ in finished], failures, unconverged)


def _attempt(replicate: Replicate[T], seed: np.random.SeedSequence) -> tuple[T, bool] | str:
    """One replicate and whether it converged, or why it failed."""
    try:
        return replicate(np.random.default_rng(seed))
    except (ValueError, ArithmeticError) as error:
        return str(error)


def _commonest(failures: tuple[str, ...]) -> str:
    return Counter(failures).most_common(1)[0][0]


def _troubles(kept: int, failures: tuple[str, ...], unconverged: int) -> tuple[str, ...]:
    draws = kept + len(failures)
    notes = []
    if failures:
        notes.append(
            f"{len(failures)} of {draws} bootstrap replicates failed and are left out, which may "
            f"bias the intervals (see .failures). For example: {_commonest(failures)}"
        )
    if unconverged:
        notes.append(
            f"{unconverged} of {draws} bootstrap replicates did not converge, and are kept."
        )
    return tuple(notes)

"""What the benchmarks share: options, timing, and the unit U."""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import erlmix_dist as ed

# Yin and Lin (2016), Table A3.
SOA_STAGES = np.array(
    [6, 12, 15, 20, 25, 30, 40, 50, 65, 85, 115, 155, 200, 250, 300, 370, 480, 550, 1100]
)
SOA_THETA = 3574.662


def arguments(description, sections, data=True):
    """The usual options: which sections to run, and where the real data are."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=list(sections), default=list(sections))
    if data:
        parser.add_argument(
            "--data", type=Path, default=Path("data"), help="folder of the CSV files"
        )
    return parser


def fastest(*works, repeat=5, warm=True):
    """The least time of each piece of work, taken in turns to share any slow spell."""
    times = np.empty((repeat + warm, len(works)))
    for row in times:
        for i, work in enumerate(works):
            start = time.perf_counter()
            work()
            row[i] = time.perf_counter() - start
    best = times[-repeat:].min(axis=0)  # a warming round compiles and fills caches
    return best if len(works) > 1 else best[0]


def e_step(soa):
    """One textbook E-step on the SOA claims with the 19 published stages."""
    return stats.gamma.pdf(soa[:, None], SOA_STAGES, scale=SOA_THETA)


def unit(soa):
    """U: the time of `e_step`."""
    x = np.array(soa.left)
    return fastest(lambda: e_step(x), repeat=10)


def show(title, rows):
    """Print a Markdown table from a list of dicts."""
    frame = pd.DataFrame(rows).astype(object).where(lambda f: f.notna(), "")

    def cell(value):
        if isinstance(value, float):
            return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"
        return str(value)

    lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.to_numpy().tolist()]
    print(f"\n### {title}\n")
    print("\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines), flush=True)


def example_4_2(rng, size=5000):
    """A sample of Yin and Lin's two gammas with different scales, above 1."""
    x = np.where(rng.random(2 * size) < 0.5, rng.gamma(5, 1, 2 * size), rng.gamma(10, 2, 2 * size))
    return x[x >= 1][:size]


def run(description, sections):
    """Run the chosen sections, each of which takes the parsed options."""
    parser = arguments(description, sections)
    parser.add_argument("--samples", type=int, default=100, help="for the simulation studies")
    options = parser.parse_args()
    warnings.simplefilter("ignore", ed.ErlmixWarning)
    for name in options.only:
        try:
            sections[name](options)
        except FileNotFoundError as missing:
            sys.exit(f"{missing} prepare_data.py writes the real data.")


def example_4_1():
    """Yin and Lin's seven components."""
    return ed.ErlangMixture(np.full(7, 1 / 7), [8, 20, 40, 65, 95, 130, 170], 1, lower=1)


def table_1_splice():
    """The model of Yin, Lin and Yuan's simulation."""
    return ed.ErlangGPD([0.5, 0.5], [2, 7], 1, threshold=10, tail_prob=0.1, xi=0.4, sigma=3)

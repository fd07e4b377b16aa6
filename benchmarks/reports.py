"""The time of `erlmix report` as a whole process, with a layer priced for a year."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from common import run, show, unit
from real_data import read_portfolios, read_real


def seconds_for(data, folder):
    pd.DataFrame({"loss": data.left}).to_csv(folder / "claims.csv", index=False)
    attachment = np.quantile(data.left, 0.99)
    command = ["report", "claims.csv", "--column", "loss", "--lower", str(data.lower[0])]
    command += ["--layer", f"{2 * attachment:.0f} xs {attachment:.0f}", "--years", "10"]
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "erlmix_dist", *command], cwd=folder, check=True, capture_output=True
    )
    return time.perf_counter() - start


def reports(options):
    portfolios = read_portfolios(options.data)
    soa = read_real(options.data, "soa")
    with tempfile.TemporaryDirectory() as folder:
        seconds_for(portfolios["danish"], Path(folder))  # which compiles
        times = {
            name: seconds_for(data, Path(folder)) / unit(soa) for name, data in portfolios.items()
        }
    show(
        f"U is {1000 * unit(soa):.0f} ms",
        [{"portfolio": name, "U": round(u)} for name, u in times.items()],
    )


if __name__ == "__main__":
    run(__doc__, {"reports": reports})

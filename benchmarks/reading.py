"""The reader against `pandas.read_csv`, on three columns of a CSV file with ten.

Each runs in a process of its own, after its imports. Memory is the rise in the peak resident size.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import run, show

TIMED = """
import json, re, time
import pandas as pd
from erlmix_dist import read_claims
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
before, times = peak(), []
for _ in range(3):
    start = time.perf_counter()
    {call}
    times.append(time.perf_counter() - start)
    used = peak() - before if len(times) == 1 else used
print(json.dumps([min(times), used]))
"""


def claims(size):
    rng = np.random.default_rng(0)
    lower, limit = rng.choice([250, 500, 1000], size), rng.choice([25_000, 100_000], size)
    return pd.DataFrame(
        {
            "claim": np.char.add("C", np.arange(size).astype(str)),
            "date": np.datetime64("2015-01-01") + rng.integers(3650, size=size),
            "region": rng.choice(["north", "south", "east", "west"], size),
            "cause": rng.choice(["fire", "water", "theft", "storm"], size),
            "age": rng.integers(18, 90, size),
            "insured": rng.lognormal(12, 1, size).round(),
            "loss": np.minimum(lower + rng.lognormal(7, 1.5, size), limit).round(2),
            "deductible": lower,
            "limit": limit,
            "status": rng.choice(["Open", "Closed"], size),
        }
    )


def measured(call):
    code = TIMED.format(call=call)
    return np.array(json.loads(subprocess.check_output([sys.executable, "-c", code])))


def reader(options):
    for size in (300_000, 1_000_000):
        compare(claims(size))


def compare(frame):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "claims.csv"))
        for name, spelling in {"points": {}, "commas": {"sep": ";", "decimal": ","}}.items():
            frame.to_csv(path, index=False, **spelling)
            ours = measured(f"read_claims({path!r}, 'loss', lower='deductible', limit='limit')")
            for columns in (None, ["loss", "deductible", "limit"]):
                time, memory = ours / measured(
                    f"pd.read_csv({path!r}, usecols={columns}, **{spelling})"
                )
                row = {"decimal": name, "pandas reads": "those three" if columns else "the file"}
                rows.append(row | {"time": round(time, 2), "memory": round(memory, 2)})
    show(f"{len(frame):,} rows: read_claims over read_csv of pandas {pd.__version__}", rows)


if __name__ == "__main__":
    run(__doc__, {"reader": reader})

"""Whole processes, cold and compiled, as multiples of `import scipy.stats, pandas`."""

import os
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import fastest, run, show

FIT = """
import pandas as pd
from erlmix_dist import em, risk
risk.table(em.{}(pd.read_csv({!r}).loss, lower=1))
"""


def python(*arguments, cold=False):
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | ({"NUMBA_CACHE_DIR": folder} if cold else {})
        command = [sys.executable, *arguments]
        subprocess.run(command, capture_output=True, check=True, env=env, cwd=folder)


def processes(options):
    danish = str((options.data / "danish.csv").resolve())
    readme = (Path(__file__).parents[1] / "README.md").read_text()
    example = re.search(r"```python\n(.*?)```", readme, re.S)[1]
    command = ("-m", "erlmix_dist", "fit", danish, "--column", "loss", "--lower", "1")
    works = {
        f"`em.{name}` and `risk.table`, with an empty cache": partial(
            python, "-c", FIT.format(name, danish), cold=True
        )
        for name in ("fit_splice", "fit_auto")
    }
    works["`erlmix fit`, compiled"] = partial(python, *command)
    works["The README's example, compiled"] = partial(python, "-c", example)
    imports = partial(python, "-c", "import scipy.stats, pandas")
    unit, *times = fastest(imports, *works.values(), repeat=2)
    rows = [
        {"process": name, "times the imports": round(seconds / unit, 1)}
        for name, seconds in zip(works, times, strict=True)
    ]
    show(f"On the Danish losses. The imports take {unit:.1f} s", rows)


if __name__ == "__main__":
    run(__doc__, {"processes": processes})

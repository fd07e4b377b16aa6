"""How long a default posterior takes, as a multiple of PyMC's time for a lognormal.

Each figure is a whole process with four chains on one core. Both sides use PyMC's own NUTS, as an
install without the `nutpie` extra does.
"""

import os
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version

from common import fastest, run, show

SETS = {"danish": ("danish.csv", 1), "usautoBI": ("portfolios/usautoBI.csv", 0)}
SETS["beaonre"] = ("portfolios/beaonre.csv", 0)

START = """
import numpy as np, pandas as pd, pymc as pm
losses = pd.read_csv({path!r}).loss.to_numpy()
options = dict(chains=4, cores=1, random_seed=1, progressbar=False, nuts_sampler="pymc")
"""
LOGNORMAL = """
with pm.Model():
    centre = pm.Normal("centre", np.log(losses).mean(), 3)
    pm.LogNormal("loss", centre, pm.HalfNormal("spread", 3), observed=losses)
    pm.sample(**options)
"""
OURS = """
from erlmix_dist import bayes, em
posterior = bayes.sample(em.fit_auto(losses, lower={lower}), **options)
"""
CHECK = """
import arviz as az
ess = min(float(values.min()) for values in az.ess(posterior.idata).data_vars.values())
print(round(ess), int(posterior.idata["sample_stats"]["diverging"].sum()))
"""
CURVATURE = """
from erlmix_dist import bayes, em
model = bayes.model(em.fit_splice(losses, lower=1))
model.compile_d2logp(negate_output=False)(model.initial_point())
"""


def python(code, env=None):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True, env=env)
    return done.stdout.decode()


def warm(options):
    rows = []
    for name, (file, lower) in SETS.items():
        start = START.format(path=str(options.data / file))
        theirs = start + LOGNORMAL
        ours = start + OURS.format(lower=lower)
        ess, divergences = python(ours + CHECK).split()
        python(theirs)
        unit, seconds = fastest(
            *(lambda code=code: python(code) for code in (theirs, ours)), repeat=1, warm=False
        )
        row = {"data": name, "lognormal, s": round(unit, 1), "times that": round(seconds / unit, 1)}
        rows.append(row | {"least bulk ESS": ess, "divergences": divergences})
    show(f"PyMC {version('pymc')}, with warm caches", rows)


def cold(options):
    """With nothing of ours or of PyTensor's compiled but what a fit needs, and then again."""
    start = START.format(path=str(options.data / "danish.csv"))
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        flags = f"base_compiledir={folder}/pytensor"
        env = os.environ | {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": flags}
        python(start + "from erlmix_dist import em; em.fit_auto(losses, lower=1)", env)
        for name, code in {
            "posterior": OURS.format(lower=1),
            "second derivatives": CURVATURE,
        }.items():
            row = {"work": name}
            for which in ("first run, s", "second run, s"):
                began = time.perf_counter()
                python(start + code, env)
                row[which] = round(time.perf_counter() - began)
            rows.append(row)
    show(f"PyMC {version('pymc')}, on the Danish losses", rows)


if __name__ == "__main__":
    run(__doc__, {"warm": warm, "cold": cold})

"""Annual totals and treaties: beside the packages `aggregate` and `gemact`, and over draws.

Each package prices the same model. The other two need a grid, so they get the fastest one, among
many, that reaches the accuracy. That search is not timed.
"""

import contextlib
import io
import itertools
import logging
import time
import warnings

import numpy as np
from common import fastest, run, show, unit
from real_data import read_real
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import em, risk, treaty

ACCURACY = 1e-4
# The yearly count; the loss for SciPy, `aggregate` and `gemact`; and a layer with annual terms.
MODELS = {
    "Poisson(40), lognormal": (
        40,
        stats.lognorm(1.5, scale=1000),
        {"sev_name": "lognorm", "sev_a": 1.5, "sev_scale": 1000},
        ("lognormal", {"shape": 1.5, "scale": 1000}),
        treaty.Layer(20_000, 30_000, aggregate_deductible=10_000, aggregate_limit=90_000),
    ),
    "Poisson(200), GPD with xi 0.6": (
        200,
        stats.genpareto(0.6, scale=1000),
        {"sev_name": "genpareto", "sev_a": 0.6, "sev_scale": 1000},
        ("genpareto", {"c": 0.6, "scale": 1000, "loc": 0}),
        treaty.Layer(20_000, 30_000, aggregate_deductible=10_000, aggregate_limit=90_000),
    ),
}


def ours(model, **accuracy):
    count, loss, *_, layer = model
    return (
        lambda: ed.compound(stats.poisson(count), loss, **accuracy).ppf(0.995),
        lambda: (
            treaty.annual(stats.poisson(count), loss, layer, **accuracy).table().premium.iloc[0]
        ),
    )


def with_aggregate(model, log2=None, step=None):
    from aggregate import Aggregate

    count, _, loss, _, layer = model

    def total(**terms):
        year = Aggregate("year", exp_en=count, freq_name="poisson", **loss, **terms)
        if step is None:
            year.update()
        else:  # the least work that it offers
            year.update_work(step * np.arange(2**log2), padding=1, normalize=False)
        return year

    def var():
        year = total()
        # Its own quantile is a grid point. Interpolation lets it use a far coarser grid.
        return np.interp(0.995, year.agg_density.cumsum(), year.xs + year.bs / 2)

    def premium():
        terms = {"exp_attachment": layer.attachment, "exp_limit": layer.limit}
        year = total(**terms, sev_conditional=False)
        paid = np.clip(year.xs - layer.aggregate_deductible, 0, layer.aggregate_limit)
        return layer.aggregate_limit - (layer.aggregate_limit - paid) @ year.agg_density

    return var, premium


def with_gemact(model, log2, step):
    import gemact

    count, _, _, loss, layer = model

    def total(terms, nodes):
        return gemact.LossModel(
            gemact.Severity(*loss),
            gemact.Frequency("poisson", {"mu": count}),
            gemact.PolicyStructure(gemact.Layer(**terms)),
            aggr_loss_dist_method="fft",
            n_aggr_dist_nodes=2**log2,
            sev_discr_step=step,
            n_sev_discr_nodes=nodes,
            tilt=True,
        )

    terms = {
        "deductible": layer.attachment,
        "cover": layer.limit,
        "aggr_deductible": layer.aggregate_deductible,
        "aggr_cover": layer.aggregate_limit,
    }
    return (
        lambda: total({}, 2**log2).ppf(0.995),
        lambda: total(terms, max(round(layer.limit / step), 2)).pure_premium_dist[0],
    )


def best_grid(package, model, which, right):
    """The call on the smallest grid that is accurate at two neighbouring steps, so not by luck."""
    layer = model[-1]
    for log2 in range(8, 21):
        if which == 0:
            # Not fractions of the answer itself, which would put that on a grid point.
            steps = 2.0 ** (np.ceil(np.log2(right)) + np.arange(0, 6.1, 0.5) - log2)
        else:
            steps = layer.limit / 3 / 2.0 ** np.arange(max(log2 - 9, 0), log2 - 2)
        calls = [package(model, log2, float(step))[which] for step in steps]
        good = []
        for call in calls:
            with contextlib.suppress(Exception):
                if abs(call() / right - 1) <= ACCURACY:
                    good.append(call)
        for pair in itertools.pairwise(calls):
            if all(call in good for call in pair):
                return pair[0], log2
    return None, None


def peers(options):
    logging.disable(logging.CRITICAL)
    rows = []
    for (name, model), which in itertools.product(MODELS.items(), (0, 1)):
        right, own = ours(model, rtol=1e-7)[which](), ours(model)[which]
        row = {"model": name, "figure": ("VaR 99.5%", "layer premium")[which]}
        row["our error"] = f"{abs(own() / right - 1):.0e}"
        with contextlib.redirect_stderr(io.StringIO()), contextlib.redirect_stdout(io.StringIO()):
            for label, package in (("aggregate", with_aggregate), ("gemact", with_gemact)):
                call, log2 = best_grid(package, model, which, right)
                if call is not None:
                    mine, theirs = fastest(own, call, repeat=15)
                    row["ours, ms"] = round(1000 * mine, 1)
                row[label] = f"{theirs / mine:.2f} at 2^{log2}" if call else "not reached"
            unaided = with_aggregate(model)[which]
            try:
                row["aggregate's error on its own grid"] = f"{abs(unaided() / right - 1):.0e}"
            except ValueError:
                row["aggregate's error on its own grid"] = "refused"
        rows.append(row)
    show("Each package's time over ours, to a relative error of 1e-4", rows)


def draws(options):
    u = unit(read_real(options.data, "soa"))
    boot = em.bootstrap(em.fit_auto(read_real(options.data, "danish")), 1000, rng=0, progress=False)
    tower = [
        treaty.Layer(10, 10, aggregate_deductible=20, reinstatements=[1, 1, 1, 1]),
        treaty.Layer(20, 30, reinstatements=[1, 1]),
        treaty.Layer(50, 100, reinstatements=[1]),
    ]
    year, rows = treaty.annual(stats.poisson(197), boot, tower, progress=False), []
    works = {"the table": year.table} | {
        f"VaR and TVaR, {part}": lambda part=part: risk.table(getattr(year, part))
        for part in ("gross", "ceded", "net")
    }
    for name, work in works.items():
        start = time.perf_counter()
        work()
        rows.append({"work": name, "U": round((time.perf_counter() - start) / u)})
    show("A three-layer tower over 1,000 draws of the Danish fit", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(__doc__, {"peers": peers, "draws": draws})

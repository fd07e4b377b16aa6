"""Programs written against a release keep working: its names, parameters, flags and columns stay.

Each `fixtures/surface-<commit>.json` is what this file printed when run as a script on that commit.
"""

import contextlib
import functools
import importlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import erlmix_dist as ed
from erlmix_dist import bayes, cli, diagnostics, em, risk, treaty
from erlmix_dist.cli._parser import make_parser

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODULES = ["", ".bayes", ".diagnostics", ".em", ".plots", ".risk", ".treaty"]
LOSSES = ed.ErlangGPD([1], [2], 1.0, threshold=4, tail_prob=0.2, xi=0.3, sigma=2).rvs(
    size=300, random_state=0
)
AGES = {"age": np.arange(LOSSES.size) % 7}
# Results are not built by hand, and the other constructors are Python's and PyMC's.
NOT_BUILT_BY_HAND = (
    em.Fit,
    em.Bootstrap,
    em.Regression,
    treaty.Annual,
    bayes.ErlangMixture,
    bayes.ErlangGPD,
    bayes.RegressionPosterior,
)
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
REQUIRED = "required"


def parameters(function):
    return [
        [p.name, p.kind.name, REQUIRED if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(name, thing):
    """What the package itself gives an object or class, less what SciPy or PyMC do."""
    kind = thing if inspect.isclass(thing) else type(thing)
    ours = [base for base in kind.__mro__ if base.__module__.startswith("erlmix_dist")]
    names = {key for base in ours for key in (*vars(base), *getattr(base, "__annotations__", ()))}
    if isinstance(thing, bayes.Posterior | bayes.RegressionPosterior):
        names |= set(vars(thing))
    found = {}
    for key in sorted(names - {"rv_op", "rv_type"}):
        if not key.startswith("_"):
            member = getattr(kind, key, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            found[f"{name}.{key}"] = parameters(member) if is_method else None
    return found


@functools.cache
def results():
    """Objects that users are handed, whose classes they cannot import by name."""
    fit = em.fit_auto(LOSSES)
    boot = em.bootstrap(fit, 3, rng=0)
    regression = em.fit_regression(LOSSES, AGES, "age")
    replicates = em.bootstrap(regression, 2, rng=0)
    posterior = ed.load(FIXTURES / "posterior-v1.nc")
    count = stats.poisson(3)
    return {
        "censored": ed.ErlangMixture([1], [2], 1.0).censor(upper=3),
        "posterior": posterior,
        "predictive": posterior.predictive,
        "fit": fit,
        "bootstrap": boot,
        "regression": regression,
        "prediction": regression.predict({"age": [1, 2]}),
        "regression bootstrap": replicates,
        "regression posterior": ed.load(FIXTURES / "b648055" / "regression-posterior.nc"),
        "total": ed.compound(count, fit),
        "totals": ed.compound(count, boot),
        "year": treaty.annual(count, boot, treaty.Layer(5, 5, reinstatements=[1.0])),
    }


def names():
    found = {"cli.main": parameters(cli.main)}
    for suffix in MODULES:
        module = importlib.import_module(f"erlmix_dist{suffix}")
        for key in module.__all__:
            thing = getattr(module, key)
            name = f"{suffix}.{key}".lstrip(".")
            unpinned = thing in NOT_BUILT_BY_HAND or "Warning" in key
            found[name] = None if unpinned else parameters(thing)
            if inspect.isclass(thing):
                found |= members(name, thing)
    for name, result in results().items():
        found |= members(name, result)
    return found


def columns():
    made = results()
    tables = {
        "path": made["fit"].path,
        "profile": made["fit"].profile,
        "splice profile": em.fit_splice(LOSSES).profile,
        "risk": risk.table(made["fit"]),
        "risk of draws": risk.table(made["bootstrap"]),
        "parameters": made["bootstrap"].parameters,
        "coefficients": made["regression"].coefficients,
        "drawn coefficients": made["regression bootstrap"].coefficients,
        "year": made["year"].table(),
        "compare": diagnostics.compare(made["fit"]),
        "compare regressions": diagnostics.compare(made["regression"]),
    }
    return {name: sorted(table.keys()) for name, table in tables.items()}


def flags():
    commands = next(a for a in make_parser()._actions if a.dest == "command").choices
    return {
        f"{command} {flag}": [action.nargs, repr(action.default), action.required]
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def json_keys():
    def keys(*arguments):
        with contextlib.redirect_stdout(io.StringIO()) as out:
            assert cli.main([*map(str, arguments), "--json"]) == 0
        parts = json.loads(out.getvalue()).items()
        return {f"{k}.{key}" for k, part in parts for key in (part if k == "fit" else part[0])}

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "claims.csv")
        pd.DataFrame({"loss": LOSSES, **AGES}).to_csv(file, index=False)
        fit = ("fit", file, "--column", "loss")
        found = {
            "fit": keys(*fit, "--bootstrap", 2),
            "fit --splice": keys(*fit, "--splice"),
            "fit --auto": keys(*fit, "--auto"),
            "fit --formula": keys(*fit, "--formula", "age", "--at", "age=1", "--bootstrap", 2),
            "risk fit": keys("risk", FIXTURES / "fit-v1.json"),
            "risk posterior": keys("risk", FIXTURES / "posterior-v1.nc"),
        }
    return {command: sorted(held) for command, held in found.items()}


@pytest.fixture(params=sorted(FIXTURES.glob("surface-*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def takes_every_old_call(old, new):
    """Old parameters keep their names, places and defaults, and new ones are optional."""
    before, now = ({name: rest for name, *rest in listed} for listed in (old, new))
    places = [[name for name, kind, _ in listed if kind in POSITIONAL] for listed in (old, new)]
    return (
        places[1][: len(places[0])] == places[0]
        and all(name in now and before[name][1] in (REQUIRED, now[name][1]) for name in before)
        and all(
            default != REQUIRED or kind.startswith("VAR")
            for name, (kind, default) in now.items()
            if name not in before
        )
    )


def test_the_comparison_notices_a_break():
    old = parameters(lambda a, b=1, *, c=2: 0)
    assert takes_every_old_call(old, parameters(lambda a=0, b=1, d=3, *, c=2, e=4: 0))
    for broken in (
        lambda x, b=1, *, c=2: 0,
        lambda a, *, b=1, c=2: 0,
        lambda a, b=1, *, c=3: 0,
        lambda a, b=1, *, c=2, d: 0,
        lambda a, b=1: 0,
    ):
        assert not takes_every_old_call(old, parameters(broken))


def test_names_and_parameters(released):
    now = names()
    assert set(released["names"]) <= set(now)
    functions = {name: old for name, old in released["names"].items() if old is not None}
    assert [
        name for name, old in functions.items() if not takes_every_old_call(old, now[name])
    ] == []


def test_flags(released):
    now = flags()
    assert {flag: now.get(flag) for flag in released["flags"]} == released["flags"]
    commands = {flag.split()[0] for flag in released["flags"]}
    added = [flag for flag in set(now) - set(released["flags"]) if flag.split()[0] in commands]
    assert [flag for flag in added if now[flag][2]] == []


def test_json_keys(released):
    now = json_keys()
    for command, keys in released["json"].items():
        assert set(keys) <= set(now[command]), command


def test_columns(released):
    now = columns()
    for table, old in released.get("columns", {}).items():
        assert set(old) <= set(now[table]), table


if __name__ == "__main__":
    surface = {"names": names(), "flags": flags(), "json": json_keys(), "columns": columns()}
    parts = [
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        for title, part in surface.items()
    ]
    print("{" + "\n},\n".join(parts) + "\n}}")

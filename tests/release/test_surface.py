"""Programs written against a release keep working: its names, parameters, flags and JSON keys stay.

Each `fixtures/surface-<commit>.json` is what this file printed when run as a script on that commit.
"""

import contextlib
import importlib
import inspect
import io
import json
import tempfile
from pathlib import Path

import numpy as np
import pytest

import erlmix_dist as ed
from erlmix_dist import bayes, cli, em
from erlmix_dist.cli._parser import make_parser

FIXTURES = Path(__file__).parents[1] / "fixtures"
MODULES = ["", ".bayes", ".diagnostics", ".em", ".plots", ".risk"]
LOSSES = ed.ErlangGPD([1], [2], 1.0, threshold=4, tail_prob=0.2, xi=0.3, sigma=2).rvs(
    size=300, random_state=0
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
    if kind is bayes.Posterior:
        names |= set(vars(thing))
    found = {}
    for key in sorted(names - {"rv_op", "rv_type"}):
        if not key.startswith("_"):
            member = getattr(kind, key, None)
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            found[f"{name}.{key}"] = parameters(member) if is_method else None
    return found


def names():
    found = {"cli.main": parameters(cli.main)}
    for suffix in MODULES:
        module = importlib.import_module(f"erlmix_dist{suffix}")
        for key in module.__all__:
            thing, name = getattr(module, key), f"{suffix}.{key}".lstrip(".")
            # Results are not built by hand, and the other constructors are Python's and PyMC's.
            unpinned = (em.Fit, em.Bootstrap, bayes.ErlangMixture, bayes.ErlangGPD)
            found[name] = None if thing in unpinned or "Warning" in key else parameters(thing)
            found |= members(name, thing) if inspect.isclass(thing) else {}
    found |= members("censored", ed.ErlangMixture([1], [2], 1.0).censor(upper=3))
    return found | members("posterior", ed.load(FIXTURES / "posterior-v1.nc"))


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
        np.savetxt(file := Path(folder, "claims.csv"), LOSSES, header="loss", comments="")
        fit = ("fit", file, "--column", "loss")
        found = {
            "fit": keys(*fit, "--bootstrap", 2),
            "fit --splice": keys(*fit, "--splice"),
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


if __name__ == "__main__":
    surface = {"names": names(), "flags": flags(), "json": json_keys()}
    parts = [
        f'"{title}": {{\n'
        + ",\n".join(f" {json.dumps(key)}: {json.dumps(value)}" for key, value in part.items())
        for title, part in surface.items()
    ]
    print("{" + "\n},\n".join(parts) + "\n}}")

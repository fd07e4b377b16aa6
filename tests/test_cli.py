import json
import os
import subprocess
import sys

import numpy as np
import pytest
from support import FIXTURES, splice

from erlmix_dist import em, risk
from erlmix_dist.cli import main

X = splice(lower=1).rvs(size=500, random_state=0)


@pytest.fixture
def claims(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("claims.csv", X, header="Loss", comments="")
    return ["fit", "claims.csv", "--column", "loss", "--lower", "1"]


def test_fit_save_plot_and_price(claims, capsys, tmp_path):
    options = ["--splice", "--bootstrap", "3", "--save", "fit.json", "--plot", "fit.png", "--json"]
    assert main([*claims, *options]) == 0
    printed, fit = json.loads(capsys.readouterr().out), em.fit_splice(X, lower=1)
    assert printed["fit"]["bic"] == fit.bic
    assert printed["risk"][2]["VaR"] == risk.value_at_risk(fit, 0.99)
    assert printed["bootstrap"][2]["VaR_lower"] < printed["bootstrap"][2]["VaR_upper"]
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    assert main(["risk", "fit.json", "--levels", "0.99", "0.995"]) == 0
    assert f"{risk.value_at_risk(fit, 0.995):,.6g}" in capsys.readouterr().out


def test_bayes_keeps_standard_output_clean(claims, capsys):
    assert main([*claims, "--bayes", "--save-posterior", "draws.nc", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["posterior"][0]["VaR"] == pytest.approx(np.quantile(X, 0.9), rel=0.1)
    assert main(["risk", "draws.nc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["posterior"] == printed["posterior"]


def test_warnings_go_to_standard_error(claims, capsys):
    assert main([*claims, "--levels", "0.99999"]) == 0
    out, err = capsys.readouterr()
    assert "exponential" in err
    assert "exponential" not in out


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--lower", "5"], "line"),
        (["--column", "size"], "no column"),
        (["--save", "claims.csv"], "overwrite"),
        (["--save", "nowhere/fit.json"], "folder does not exist"),
        (["--plot", "fit.doc"], ".png"),
        (["--threshold", "5"], "--splice"),
    ],
)
def test_bad_input_is_one_line(claims, capsys, more, message):
    assert main([*claims, *more]) == 1
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


def python(*arguments, **environment):
    env = {**os.environ, **environment}
    return subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=env, check=True
    )


def test_help_and_imports_load_nothing_heavy():
    listed = python("-X", "importtime", "-m", "erlmix_dist", "fit", "--help")
    assert "--column" in listed.stdout
    assert "numpy" not in listed.stderr
    imports = "import sys; from erlmix_dist import *; from erlmix_dist import em, risk"
    code = f"{imports}; print(*sys.modules)"
    assert not {"pymc", "pytensor", "arviz", "matplotlib", "em"} & set(
        python("-c", code).stdout.split()
    )


def test_it_says_that_it_compiles_and_needs_no_cache():
    # A locator that only serves zipped modules leaves numba nowhere to write.
    nowhere = {"NUMBA_CACHE_LOCATOR_CLASSES": "ZipCacheLocator"}
    done = python("-m", "erlmix_dist", "risk", str(FIXTURES / "fit-v1.json"), **nowhere)
    assert done.stderr.count("compiling") == 1
    assert "TVaR" in done.stdout

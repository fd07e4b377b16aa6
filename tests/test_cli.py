import io
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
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
        (["--auto", "--splice"], "themselves"),
        (["--point-masses", "zero"], "amounts, or auto"),
        (["--at", "year=1"], "--formula"),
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
    assert "compiling code for probabilities and risk measures." in done.stderr
    assert "every run will do this" in done.stderr
    assert "saved for later runs" not in done.stderr
    assert "TVaR" in done.stdout


@pytest.mark.parametrize(
    ("flags", "fitter"),
    [
        (["--auto"], lambda x: em.fit_auto(x)),
        (["--auto", "--no-xi-penalty"], lambda x: em.fit_auto(x, xi_penalty=False)),
        (
            ["--splice", "--threshold", "stable", "--scales", "separate", "--point-masses", "0"],
            lambda x: em.fit_splice(x, threshold="stable", scales="separate", point_masses=[0]),
        ),
    ],
)
def test_flags_for_the_other_models(claims, capsys, flags, fitter):
    np.savetxt("claims.csv", amounts := np.r_[X, np.zeros(100)], header="Loss", comments="")
    assert main([*claims[:4], *flags, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)["fit"]
    assert printed["loglik"] == fitter(amounts).loglik
    assert printed["point_masses"] == [[0, pytest.approx(1 / 6)]]


def test_a_view_of_xi_on_the_command_line(claims, capsys):
    assert main([*claims, "--auto", "--xi-penalty", "0.7", "0.01", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["fit"]["xi"] == pytest.approx(0.7, abs=0.02)
    assert main([*claims, "--xi-penalty", "0.7", "0.01"]) == 1
    assert "go with --auto" in capsys.readouterr().err


def test_standard_input_and_rows_left_out(claims, capsys, monkeypatch):
    rows = [f"{x - 1!r},{'ABC'[i % 3]}" for i, x in enumerate(X.tolist())]
    monkeypatch.setattr(sys, "stdin", io.StringIO("\n".join([*rows, ",A"])))
    reading = ["--no-header", "--column", "1", "--net", "--lower", "1", "--drop-missing"]
    assert main(["fit", "-", *reading, "--where", "2=A", "--where", "2=B", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["fit"]["loglik"] == pytest.approx(
        em.fit(X[np.arange(500) % 3 < 2], lower=1).loglik
    )
    total = sum(X[2::3] - 1)
    assert printed["notes"][:2] == [
        f"166 rows whose 2 is not A or B were left out. Their amounts total {total:.2f}.",
        "1 row with no amount was left out.",
    ]


def test_a_regression_is_fitted_saved_and_priced(claims, capsys):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": rng.integers(5, size=300), "area": rng.choice(["n", "s"], 300)})
    table["loss"] = (rng.gamma(4, 100, 300) * 1.1**table.year).round(4)
    table.to_csv("claims.csv", index=False)
    command, at = [*claims[:4], "--formula", "year + area"], ["--at", "year=6", "--at", "area=s"]
    assert main([*command, *at, "--save", "fit.json", "--bootstrap", "2", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    regression = em.fit_regression(table.loss, table, "year + area")
    assert [row["estimate"] for row in printed["coefficients"]] == pytest.approx(
        regression.coefficients.estimate.tolist()
    )
    expected = risk.value_at_risk(regression.predict({"year": 6, "area": "s"}), 0.99)
    assert printed["risk"][2]["VaR"] == printed["bootstrap"][2]["VaR"] == pytest.approx(expected)
    assert main(["risk", "fit.json", *at]) == 0
    assert f"{expected:,.6g}" in capsys.readouterr().out
    assert main(["risk", "fit.json"]) == 1
    assert "--at year=VALUE --at area=VALUE" in capsys.readouterr().err
    assert main([*claims[:4], "--formula", "log(year)"]) == 1
    assert f"line {2 + table.year.argmin()}" in capsys.readouterr().err


def test_compile_leaves_no_kernel_out():
    code = """
import gc, numba
from erlmix_dist.cli import main
main(["compile"])
kernels = [item for item in gc.get_objects() if type(item) is numba.core.registry.CPUDispatcher]
for kernel in kernels:
    if kernel.py_func.__module__.startswith("erlmix") and kernel.targetoptions.get("nogil"):
        print(kernel.py_func.__name__, len(kernel.signatures))
"""
    counts = dict(line.split() for line in python("-c", code).stdout.splitlines()[1:])
    assert len(counts) > 15
    assert {name: count for name, count in counts.items() if count != "1"} == {}


def test_a_saved_bootstrap_gives_the_same_intervals(claims, capsys):
    assert main([*claims, "--bootstrap", "3", "--save-bootstrap", "boot.json", "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert main(["risk", "boot.json", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["bootstrap"] == printed["bootstrap"]


def test_a_report_on_dated_claims_fits_the_count(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"loss": X, "year": 2020 + np.arange(500) % 5}).to_csv("claims.csv")
    (tmp_path / "index.csv").write_text("".join(f"{year},100\n" for year in range(2020, 2026)))
    (tmp_path / "exposure.csv").write_text("".join(f"{year},8\n" for year in range(2020, 2025)))
    report = ["report", "claims.csv", "--column", "loss", "--lower", "1", "--date", "year"]
    report += ["--layer", "10 xs 10 reinstatements=100%", "--bootstrap", "0"]
    more = ["--index", "index.csv", "--to-year", "2025"]
    more += ["--exposure", "exposure.csv", "--next-exposure", "24"]
    for options, mean in [([], "100"), (more, "300"), (["--years", "2"], "250")]:
        assert main([*report, *options]) == 0
        assert re.search(
            f"(should bring|has) {mean} claims", (tmp_path / "report.html").read_text()
        )
    assert main([*report, *more, "--output", "exposure.csv"]) == 1

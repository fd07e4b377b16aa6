import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from support import FIXTURES, splice

import erlmix_dist as ed
from erlmix_dist import em, plots, risk
from erlmix_dist._distributions.base import model_of
from erlmix_dist._support.writing import replacing

X = splice(lower=1).rvs(size=600, random_state=0)
FITTERS = {
    "mixture": lambda: em.fit(X, lower=1),
    "splice": lambda: em.fit_splice(X, lower=1),
    "window": lambda: em.fit_splice(X, lower=1, upper=500, threshold=10, tail="pareto"),
    "automatic": lambda: em.fit_auto(X, lower=1),
    "masses": lambda: em.fit_splice(
        X, lower=1, threshold="stable", scales="separate", point_masses=X[:2]
    ),
    "tail alone": lambda: em.fit_splice(X, lower=1, threshold=1),
    "published": lambda: em.verbelen(X, lower=1, order=4, spreads=[1, 2]),
}


@pytest.mark.parametrize("name", FITTERS)
def test_round_trip_is_exact(name, tmp_path):
    fit, path = FITTERS[name](), tmp_path / "fit.json"
    fit.save(path)
    json.loads(path.read_text(), parse_constant=pytest.fail)
    loaded = ed.load(path)
    ours, theirs = model_of(loaded.dist), model_of(fit.dist)
    assert_array_equal(ours.body, theirs.body)
    assert_array_equal(ours.continuous.log_factors, theirs.continuous.log_factors)
    assert_array_equal(ours.continuous.scalars, theirs.continuous.scalars)
    assert loaded.path.equals(fit.path)
    assert risk.table(loaded).equals(risk.table(fit))
    whole = ed.load(path, data=X)
    assert whole.summary() == fit.summary()
    assert risk.table(em.bootstrap(whole, 2, rng=0)).equals(risk.table(em.bootstrap(fit, 2, rng=0)))


def test_a_loaded_fit_asks_for_its_own_data():
    loaded = ed.load(FIXTURES / "fit-v1.json")
    for call in (em.bootstrap, plots.overview):
        with pytest.raises(ValueError, match="with_data"):
            call(loaded)
    with pytest.raises(ValueError, match="not the data of this fit"):
        loaded.with_data(X * 1.001)


def test_format_1_still_opens():
    path = FIXTURES / "fit-v1.json"
    loaded, written = ed.load(path), json.loads(path.read_text())["fit"]
    stated = {
        k: v
        for k, v in written["distribution"].items()
        if k not in ("family", "log_truncated_weights")
    }
    expected = ed.ErlangGPD(**{**stated, "upper": np.inf})
    assert risk.value_at_risk(loaded, [0.5, 0.99]) == pytest.approx(expected.ppf([0.5, 0.99]))
    assert (loaded.loglik, len(loaded.profile)) == (written["loglik"], len(written["profile"]))


def test_format_2_is_only_for_what_format_1_cannot_hold(tmp_path):
    def version(fit):
        fit.save(tmp_path / "fit.json")
        return json.loads((tmp_path / "fit.json").read_text())["format_version"]

    gamma = np.random.default_rng(0).gamma(3, 1, 300)
    assert [version(FITTERS[name]()) for name in ("mixture", "splice", "tail alone")] == [1, 1, 1]
    assert version(em.fit_auto(gamma)) == 1
    assert version(em.fit_auto(np.r_[0, gamma])) == 2
    assert version(em.fit(X, lower=1, scales="separate", order=2)) == 2


def test_format_3_holds_the_users_own_view_of_xi(tmp_path):
    loaded = ed.load(
        FIXTURES / "fit-v3.json", data=pd.read_csv(FIXTURES / "b648055/claims.csv").loss
    )
    assert "your own view" in " ".join(loaded.summary().split())
    assert float(em.bootstrap(loaded, 9, rng=0).parameters.xi.median()) == pytest.approx(
        0.7, abs=0.03
    )
    loaded.save(tmp_path / "fit.json")
    assert json.loads((tmp_path / "fit.json").read_text())["format_version"] == 3


def test_format_2_still_opens():
    path = FIXTURES / "fit-v2.json"
    loaded, written = ed.load(path), json.loads(path.read_text())["fit"]
    stated = written["distribution"]
    tail = {name: stated[name] for name in ("threshold", "tail_prob", "xi", "sigma")}
    expected = ed.ErlangGPD(stated["weights"], stated["stages"], stated["theta"], **tail)
    expected = expected.with_point_masses(dict(stated["point_masses"]))
    assert (np.ndim(loaded.dist.theta), list(loaded.dist.atoms)) == (1, [0, 5])
    assert risk.value_at_risk(loaded, [0.5, 0.99]) == pytest.approx(expected.ppf([0.5, 0.99]))
    assert loaded.loglik == written["loglik"]
    assert "Zeros are a point mass" in loaded.summary()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:500], "not JSON"),
        (lambda text: "", "not JSON"),
        (lambda text: "[1]", "not a saved fit"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 4'), "newer"),
        (lambda text: text.replace('"sigma": ', '"sigma": 1', 1), "checksum"),
    ],
)
def test_bad_files(spoil, message, tmp_path):
    path = tmp_path / "fit.json"
    path.write_text(spoil((FIXTURES / "fit-v1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        ed.load(path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "fit.json"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), replacing(path) as temporary:
        temporary.write_text("half")
        raise OSError("disk full")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("fit.json", "old")]

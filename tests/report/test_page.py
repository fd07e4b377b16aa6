import hashlib
import json
import os
import re
import shlex
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from support import FIXTURES, splice

import erlmix_dist as ed
from erlmix_dist import bayes, em, risk, treaty
from erlmix_dist._report import evidence
from erlmix_dist._report.cautions import in_plain_words
from erlmix_dist.cli import main
from erlmix_dist.em._fitters.auto_replicates import at_other_thresholds

pytestmark = pytest.mark.xdist_group("report")
COLUMN = '<img src=x onerror="alert(1)"> $a$ {{ 7*7 }} &amp;' + "w" * 80
FILE = "<b>claims&'.csv"
UNIT = "<i>$ and $"
X = (1000 * splice(lower=1).rvs(size=400, random_state=0)).round(3)
LAYER = "20000 xs 10000 aggregate-deductible=500 reinstatements=100%,50%"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.pieces = set(), [], []
        self.feed(text)
        self.text = " ".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.pieces += [data.strip()] * bool(data.strip())

    def after(self, label, count):
        """The numbers in the cells that follow this one."""
        at = self.pieces.index(label) + 1
        words = " ".join(self.pieces[at : at + count]).replace(",", "").split()
        return [float(word) for word in words if word != "to"]


def read_table(folder, name):
    return pd.read_csv(folder / "tables" / f"{name}.csv", index_col=0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    pd.DataFrame({COLUMN: [*X, np.nan], "id": range(401)}).to_csv(folder / FILE, index=False)
    command = ["report", str(folder / FILE), "--column", COLUMN, "--lower", "1000"]
    command += ["--drop-missing", "--layer", LAYER, "--years", "20", "--bootstrap", "4"]
    command += ["--unit", UNIT, "--tables", str(folder / "tables")]
    assert main([*command, "--output", str(folder / "report.html")]) == 0
    return folder


@pytest.fixture(scope="module")
def page(folder):
    return Page((folder / "report.html").read_text())


def test_its_figures_are_those_of_the_functions(page, folder):
    fit = em.fit_auto(X, lower=1000)
    drawn = risk.table(em.bootstrap(fit, 4, rng=0), 0.99).iloc[0]
    own = risk.table(fit.data, 0.99).iloc[0]
    expected = [*drawn.iloc[:3], own.VaR, *drawn.iloc[3:6], own.TVaR]
    assert page.after("99%", 6) == pytest.approx(expected, rel=5e-3)
    assert read_table(folder, "var_and_tvar").loc[0.99].tolist() == pytest.approx(expected)

    paid = fit.dist.expect(lambda x: np.clip(x - 10_000, 0, 20_000))
    for_one_claim = read_table(folder, "layers_for_one_claim").iloc[0]
    assert for_one_claim["mean payment"] == pytest.approx(paid)
    assert for_one_claim["mean in the data"] == pytest.approx(np.clip(X - 10_000, 0, 20_000).mean())
    factors = read_table(folder, "limit_factors")
    capped = np.array([np.minimum(X, limit).mean() - 1000 for limit in factors.index])
    assert factors["factor in the data"].tolist() == pytest.approx(capped / capped[0])
    assert {"lognormal", "gamma", "Weibull", "Lomax", "Burr"} <= set(page.pieces)


def test_it_leads_with_the_price(page, folder):
    layer = treaty.Layer(10_000, 20_000, aggregate_deductible=500, reinstatements=[1, 0.5])
    premium = treaty.annual(stats.poisson(20), em.fit_auto(X, lower=1000), layer).table().premium
    prices = read_table(folder, "prices").iloc[0]
    assert prices["price for a year"] == pytest.approx(premium.item())
    assert prices["rate on line"] == pytest.approx(premium.item() / 20_000)
    assert prices["burning cost"] == pytest.approx(np.clip(X - 10_000, 0, 20_000).sum() / 20)
    assert page.after("20,000 xs 10,000", 1) == pytest.approx([premium.item()], rel=1e-3)
    first_page = page.text.split("How far to trust it")[0]
    for words in ("400 claims of 1,000 or more", f"Amounts are in {UNIT}", "So few replicates"):
        assert words in first_page


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_it_says_how_far_to_trust_the_price(page):
    def price(losses, **options):
        return risk.layer_premium(em.fit_auto(losses, lower=1000, **options), 10_000, 20_000)

    sentence = next(piece for piece in page.pieces if "reached it" in piece).replace("\u2212", "-")
    assert f"{np.count_nonzero(X > 10_000)} claims reached it" in sentence
    changes = {
        "without the prior": price(X, xi_penalty=False) / price(X) - 1,
        "without the largest claim": price(np.sort(X)[:-1]) / price(X) - 1,
    }
    for phrase, change in changes.items():
        shown = re.search(rf"by ([-+]?\d+)% {phrase}", sentence)[1]
        assert float(shown) == pytest.approx(100 * change, abs=0.51)
    assert "at other thresholds" in sentence


def test_other_thresholds_keep_the_prior():
    """A tight prior at the true xi sets it at every threshold, where the data alone wander."""
    losses = stats.fisk(2).rvs(2000, random_state=0)
    fit = em.fit_auto(losses, xi_penalty=(0.5, 0.01))
    others = at_other_thresholds(fit)
    from_data = fit.profile.set_index("threshold").xi[others.cut]
    assert np.abs(from_data - 0.5).max() > 0.05
    assert others.tail.xi == pytest.approx(0.5, abs=0.01)


@pytest.mark.filterwarnings("ignore::erlmix_dist.ErlmixWarning")
def test_undeclared_policy_limits_are_on_the_first_page(tmp_path):
    rng = np.random.default_rng(0)
    losses, limits = rng.lognormal(10, 1.5, 1500), rng.choice([250e3, 500e3, 1e7], 1500)
    for censored in (None, losses > limits):
        fit = em.fit_auto(ed.Observations(np.minimum(losses, limits), censored=censored))
        text = ed.report(fit, tmp_path / "r.html", draws=0).read_text().split("How far")[0]
        assert ("stop at exactly 250,000" in text) == (censored is None)
        assert ("If policy limits capped them" in text) == (censored is None)


def test_the_share_beyond_the_largest_claim(tmp_path):
    fit = em.fit_auto(X, lower=1000)
    layer = treaty.Layer(round(X.max() / 2), round(2 * X.max()))
    beyond = risk.layer_premium(fit, X.max(), layer.attachment + layer.limit - X.max())
    share = beyond / risk.layer_premium(fit, layer.attachment, layer.limit)
    text = ed.report(fit, tmp_path / "r.html", draws=0, layers=layer).read_text()
    assert f"{share:.0%} of its price lies beyond the largest" in text


def test_the_prose_has_no_code(page):
    prose = page.text.split("To repeat this")[0].replace(COLUMN, "")
    prose = prose[prose.index("One layer is") :]
    assert not re.search(r"\bem\.|\w_\w+=|\(see \.|tail_prob", prose)


@pytest.mark.filterwarnings("ignore::erlmix_dist.ErlmixWarning")
def test_warnings_are_ranked(tmp_path):
    def page_of(losses, **options):
        fit = em.fit_auto(losses)
        text = Page(ed.report(fit, tmp_path / "r.html", **options).read_text()).text
        return text.split("How far to trust it")

    rng = np.random.default_rng(0)
    draws = em.bootstrap(em.fit_auto(heavy := stats.genpareto(0.6).rvs(600, random_state=0)), rng=0)
    assert 0 < risk.table(draws).infinite_share.iloc[0] < 0.05
    assert "finite mean" not in " ".join(page_of(heavy, draws=draws))
    first, _ = page_of(stats.genpareto(1.6).rvs(2000, random_state=rng), draws=0)
    assert "a claim has no finite mean" in first

    light = rng.gamma(10, 100, 2000)
    first, _ = page_of(light, draws=0, layers=treaty.Layer(5000, 5000))
    assert "rests on losses beyond the data" in first
    first, rest = page_of(light, draws=0, layers=treaty.Layer(1000, 200), limits=[1000, 9000])
    assert "beyond the data" not in first
    assert "beyond the data" in rest.split("Limit factors")[1]


@pytest.mark.parametrize(
    ("message", "plain"),
    [
        (
            "em.fit did not converge, so beware. Use em.fit_auto.",
            "The fit did not converge, so beware.",
        ),
        ("It is pulled. xi_penalty=False turns that off.", "It is pulled."),
        ("Unreliable: 3 divergences (raise target_accept).", "Unreliable: 3 divergences."),
        ("Above 3,776,743 are 123,456 losses (see .profile).", "Above 3.777M are 123,456 losses."),
    ],
)
def test_plain_words(message, plain):
    assert in_plain_words(message) == plain


def test_many_point_masses_are_summed_up(tmp_path):
    rng = np.random.default_rng(0)
    losses = np.r_[rng.lognormal(8, 1, 1000), np.repeat(np.arange(1, 13) * 1000.0, 30)]
    fit = em.fit_auto(losses)
    page = Page(ed.report(fit, tmp_path / "r.html", draws=0).read_text())
    assert f"12 amounts hold {360 / 1360:.1%} of the claims" in page.text
    assert len(re.findall(r"% at \d", page.text)) == 3
    assert f"Of all claims, {100 * fit.dist.sf(fit.dist.threshold):.3g}% are larger" in page.text


def test_the_verdict_names_each_measure():
    scores = {"held-out score": [0, -3], "AIC": [0, -1], "BIC": [0, -9]}
    verdict = evidence._verdict(pd.DataFrame(scores, ["this fit", "Burr"]))
    assert "had not seen, no curve beats" in verdict
    assert "By BIC, this fit is beaten by: Burr" in verdict


def test_dated_claims_show_their_years(tmp_path):
    years = 2016 + np.arange(400) % 8
    fit = em.fit_auto(ed.Observations(X, lower=1000, years=years))
    layer = treaty.Layer(10_000, 20_000)
    path = ed.report(fit, tmp_path / "r.html", draws=0, layers=layer, tables=tmp_path / "tables")
    paid = pd.Series(np.clip(X - 10_000, 0, 20_000)).groupby(years).sum()
    assert read_table(tmp_path, "past_years")[str(layer)].tolist() == pytest.approx(paid.tolist())
    assert read_table(tmp_path, "prices")["burning cost"].item() == pytest.approx(paid.mean())
    assert "from 2016 to 2023" in path.read_text()
    assert "Past years against" in ed.report(fit, tmp_path / "r.html", draws=0).read_text()


@pytest.mark.filterwarnings("ignore::erlmix_dist.ErlmixWarning")
@pytest.mark.parametrize("years", [None, [2020] * 400, 2020 + np.arange(400) % 4])
def test_a_burning_cost_that_censoring_hides_is_a_bound(tmp_path, years):
    data = ed.Observations(X.clip(max=15_000), censored=X > 15_000, lower=1000, years=years)
    path = ed.report(em.fit_auto(data), tmp_path / "r.html", draws=0, layers=treaty.Layer(1e4, 2e4))
    assert "at least" in path.read_text().split("How far")[0]


LEVELS = ["=1+1", "<b>", "007"]


@pytest.mark.filterwarnings("ignore::erlmix_dist.ErlmixWarning")
def test_a_regressions_page(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"area": rng.choice(LEVELS, 600), "age": rng.integers(18, 80, 600)})
    rows["paid"] = rng.lognormal(8 + 0.5 * (rows.area == "<b>"), 1).round(2)
    rows.to_csv(tmp_path / "claims.csv", index=False)
    command = [
        "report",
        str(tmp_path / "claims.csv"),
        "--column",
        "paid",
        "--formula",
        "area + age",
    ]
    command += ["--at", "area=<b>", "--at", "area=007", "--at", "age=40", "--layer", "9000 xs 5000"]
    command += ["--count", "12", "--bootstrap", "5", "--tables", str(tmp_path / "tables")]
    assert main([*command, "--output", str(tmp_path / "r.html")]) == 0

    regression = em.fit_regression(rows.paid, rows, "area + age")
    expected = risk.layer_premium(
        regression.predict({"area": ["<b>", "007"], "age": 40}), 5000, 9000
    )
    prices = read_table(tmp_path, "prices")
    assert prices["price for each claim"].tolist() == pytest.approx(expected.values)
    assert prices["price for a year"].tolist() == pytest.approx(12 * expected.values, rel=1e-3)
    own = (rows.paid - 5000).clip(0, 9000).groupby(rows.area).mean()
    assert prices["burning cost"].tolist() == pytest.approx([own["<b>"], own["007"]])
    relativities = read_table(tmp_path, "relativities").relativity
    assert relativities["area <b>"] == pytest.approx(
        regression.coefficients.relativity["area[T.<b>]"]
    )
    assert set(read_table(tmp_path, "actual_and_expected_1").segment) == {"'=1+1", "<b>", "'007"}
    assert "b" not in Page((tmp_path / "r.html").read_text()).tags

    pooled = em.fit_regression(rows.paid, rows, "age", credibility="area")
    text = ed.report(pooled, tmp_path / "r.html", draws=0, at={"area": "c", "age": 40}).read_text()
    assert "By area" in text and "No claim has area c" in text
    with pytest.raises(ValueError, match="rows in `at`"):
        ed.report(pooled, tmp_path / "r.html", layers=treaty.Layer(5000, 9000))


def test_one_group_of_a_hand_built_posterior(tmp_path):
    theta = np.random.default_rng(0).lognormal(0, 0.1, (2, 50, 1)) * [1, 3]
    draws = xr.DataArray(theta, {"chain": [0, 1], "draw": range(50), "group": ["a", "b"]})
    idata = xr.DataTree.from_dict({"posterior": draws.to_dataset(name="theta")})
    posterior = bayes.Posterior(idata, weights=[1], stages=[3], theta=draws)
    with pytest.raises(ValueError, match=r"\.sel\(group='a'\)"):
        ed.report(posterior, tmp_path / "r.html")
    chosen = posterior.sel(group="b")
    for arguments in ({"fit": chosen}, {"fit": em.fit(X), "draws": chosen}):
        path = ed.report(**arguments, path=tmp_path / "r.html", layers=treaty.Layer(9, 9), count=4)
        var = stats.gamma.ppf(0.99, 3) * np.median(theta[..., 1])
        assert Page(path.read_text()).after("99%", 1) == pytest.approx([var], rel=1e-3)


def test_it_says_what_was_read_and_can_be_repeated(page, folder):
    assert "1 row with no amount was left out." in page.pieces
    assert "So few replicates" in page.text
    assert hashlib.sha256((folder / FILE).read_bytes()).hexdigest() in page.pieces
    assert f"erlmix-dist {ed.__version__}" in page.text
    first = (folder / "report.html").read_bytes()
    assert main(shlex.split(next(p for p in page.pieces if p.startswith("erlmix report")))[1:]) == 0
    assert (folder / "report.html").read_bytes() == first


def test_names_stay_text_and_nothing_is_loaded_or_listed(page):
    assert COLUMN in page.pieces
    assert f"Loss report: {FILE}" in page.pieces
    assert not page.tags & {"script", "b", "i", "link", "iframe", "svg"}
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 5
    assert sum(f"{x:,.0f}" in page.pieces for x in X) < 10  # the data's own VaRs


_PROBE = """<iframe src="report.html" style="width: WIDTHpx; height: 800px"></iframe><script>
onload = () => {
  const page = frames[0].document, root = page.documentElement;
  document.body.textContent = JSON.stringify({
    overflow: root.scrollWidth - root.clientWidth,
    pictures: [...page.images].filter(image => image.naturalWidth > 0).length,
    loaded: frames[0].performance.getEntriesByType("resource").length,
    title: page.querySelector("h1").textContent.length,
  });
};
</script>"""


def test_it_opens_and_prints_in_chromium(folder):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser"])), None)
    if browser is None and not os.environ.get("ERLMIX_NEEDS_CHROMIUM"):
        pytest.skip("Chromium is not installed")

    def run(*arguments):
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking"]
        flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--allow-file-access-from-files"]
        command = [browser, *flags, f"--user-data-dir={folder / 'profile'}", *arguments]
        return subprocess.run(
            command, capture_output=True, text=True, check=True, timeout=120
        ).stdout

    for width in ("1200", "360"):
        (folder / "probe.html").write_text(_PROBE.replace("WIDTH", width))
        found = json.loads(
            re.search("{.*}", run("--dump-dom", (folder / "probe.html").as_uri()))[0]
        )
        assert found == {"overflow": 0, "pictures": 5, "loaded": 0, "title": 13 + len(FILE)}
    run(f"--print-to-pdf={folder / 'report.pdf'}", (folder / "report.html").as_uri())
    assert 2 <= len(re.findall(rb"/Type /Page\b", (folder / "report.pdf").read_bytes())) <= 8


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_a_saved_fit_keeps_its_warnings_for_the_report(tmp_path):
    with pytest.warns(ed.TiesWarning) as said:
        em.fit(np.r_[np.random.default_rng(0).gamma(3, 100, 300), [250] * 100]).save(tmp_path / "f")
    path = ed.report(ed.load(tmp_path / "f"), tmp_path / "r.html", title="a\udcff\x1b", levels=0.9)
    page = Page(path.read_text())
    assert in_plain_words(str(said[0].message)) in page.pieces
    assert "a\\udcff\\x1b" in page.pieces
    assert "saved without its data" in page.text


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning", "ignore:So few replicates")
def test_a_posterior_gives_the_intervals(tmp_path):
    posterior = ed.load(FIXTURES / "posterior-v2.nc")
    page = Page(ed.report(posterior.fit, tmp_path / "r.html", draws=posterior).read_text())
    assert page.after("99%", 4) == pytest.approx(risk.table(posterior, 0.99).iloc[0, :6], rel=5e-3)
    assert "posterior median" in page.text
    assert "median" in Page(posterior._repr_html_()).pieces
    with pytest.raises(ValueError, match="not a bootstrap or a posterior of this fit"):
        ed.report(ed.load(FIXTURES / "fit-v1.json"), tmp_path / "r.html", draws=posterior)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--layer", "5 xs 5 reinstatements=none"], "need a yearly count"),
        (["--layer", "5 xs 5", "--layer", "5xs8"], "overlap"),
        (["--count", "5", "--count-variance", "2"], "cannot be below"),
        (["--factor-limits", "500"], "above every deductible"),
        (["--output", FILE], "overwrite"),
        (["--tables", FILE], "not a folder"),
        (["--at", "id=3"], "go with --formula"),
        (["--formula", "id", "--years", "3"], "takes no years"),
    ],
)
def test_refusals(folder, more, message, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    assert (
        main(["report", FILE, "--column", COLUMN, "--lower", "1000", "--drop-missing", *more]) == 1
    )
    assert message in capsys.readouterr().err


def test_results_have_views_for_notebooks():
    fit = em.fit_auto(X, lower=1000)
    assert f"xi {fit.dist.xi:.4g}" in Page(fit._repr_html_()).text
    draws = em.bootstrap(fit, 3, rng=0)
    median = float(draws.parameters.xi.median())
    assert Page(draws._repr_html_()).after("xi", 1) == pytest.approx([median], rel=1e-3)
    year = treaty.annual(stats.poisson(2), stats.pareto(2), treaty.Layer(2, 2))
    assert Page(year._repr_html_()).after("2 xs 2", 1) == pytest.approx([0.5], rel=1e-3)
    regression = em.fit_regression(X, {"area": ["<b>", "<i>"] * 200}, "area")
    for result in (regression, em.bootstrap(regression, 2, rng=0)):
        view = Page(result._repr_html_())
        assert "area[T.<i>]" in view.pieces
        assert "i" not in view.tags

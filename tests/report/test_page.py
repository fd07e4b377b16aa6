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
from scipy import stats
from support import FIXTURES, splice

import erlmix_dist as ed
from erlmix_dist import em, risk, treaty
from erlmix_dist.cli import main

pytestmark = pytest.mark.xdist_group("report")
COLUMN = '<img src=x onerror="alert(1)"> $a$ {{ 7*7 }} &amp;' + "w" * 80
FILE = "<b>claims&'.csv"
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


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    pd.DataFrame({COLUMN: [*X, np.nan], "id": range(401)}).to_csv(folder / FILE, index=False)
    command = ["report", str(folder / FILE), "--column", COLUMN, "--lower", "1000"]
    command += ["--drop-missing", "--layer", LAYER, "--years", "20", "--bootstrap", "4"]
    assert main([*command, "--output", str(folder / "report.html")]) == 0
    return folder


@pytest.fixture(scope="module")
def page(folder):
    return Page((folder / "report.html").read_text())


def test_its_figures_are_those_of_the_functions(page):
    fit = em.fit_auto(X, lower=1000)
    table = risk.table(em.bootstrap(fit, 4, rng=0), 0.99).iloc[0].tolist()
    empirical = risk.table(fit.data, 0.99).iloc[0].tolist()
    assert page.after("99%", 6) == pytest.approx(table + empirical, rel=1e-3)
    paid = fit.dist.expect(lambda x: np.clip(x - 10_000, 0, 20_000))
    assert page.after("20,000 xs 10,000", 1) == pytest.approx([paid], rel=1e-3)
    layer = treaty.Layer(10_000, 20_000, aggregate_deductible=500, reinstatements=[1, 0.5])
    year = treaty.annual(stats.poisson(20), fit, layer).table()
    assert f"{year.premium.iloc[0]:,.0f}" in page.pieces
    assert {"lognormal", "gamma", "Weibull", "Lomax", "Burr"} <= set(page.pieces)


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
    assert not page.tags & {"script", "b", "link", "iframe", "svg"}
    assert [link[:22] for link in page.links] == ["data:image/png;base64,"] * 6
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
        assert found == {"overflow": 0, "pictures": 6, "loaded": 0, "title": 13 + len(FILE)}
    run(f"--print-to-pdf={folder / 'report.pdf'}", (folder / "report.html").as_uri())
    assert 2 <= len(re.findall(rb"/Type /Page\b", (folder / "report.pdf").read_bytes())) <= 8


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning")
def test_a_saved_fit_keeps_its_warnings_for_the_report(tmp_path):
    with pytest.warns(ed.TiesWarning) as said:
        em.fit(np.r_[np.random.default_rng(0).gamma(3, 100, 300), [250] * 100]).save(tmp_path / "f")
    path = ed.report(ed.load(tmp_path / "f"), tmp_path / "r.html", title="a\udcff\x1b", levels=0.9)
    page = Page(path.read_text())
    assert str(said[0].message) in page.pieces
    assert "a\\udcff\\x1b" in page.pieces
    assert "saved without its data" in page.text


@pytest.mark.filterwarnings("ignore::erlmix_dist.TailWarning", "ignore:So few replicates")
def test_a_posterior_gives_the_intervals(tmp_path):
    posterior = ed.load(FIXTURES / "posterior-v2.nc")
    page = Page(ed.report(posterior.fit, tmp_path / "r.html", draws=posterior).read_text())
    assert page.after("99%", 4) == pytest.approx(risk.table(posterior, 0.99).iloc[0, :6], rel=1e-3)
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

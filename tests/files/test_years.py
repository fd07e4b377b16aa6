import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import erlmix_dist as ed
from erlmix_dist import em, treaty

TEXT = "date,line,paid\n2021-03-04,a,100\n2022-12-31,b,200\n2024-01-01,a,0\n2023-06-01,a,400\n"
INDEX = {2021: 80, 2022: 100, 2023: 125, 2024: 160, 2026: 200}


def read(text=TEXT, **options):
    return ed.read_claims(io.StringIO(text), "paid", date="date", **options)


def test_dates_need_no_trend_and_follow_the_rows_that_are_kept():
    assert_array_equal(read().years, [2021, 2022, 2024, 2023])
    assert_array_equal(read().left, [100, 200, 0, 400])
    assert_array_equal(read(where={"line": "a"}, drop_zeros=True).years, [2021, 2023])
    assert_array_equal(read(trend=0.1, to_year=2025, skip_lines=[2]).years, [2022, 2024, 2023])


@pytest.mark.parametrize("frequency", ["Y", "Q", "M", "D"])
def test_periods(frequency, tmp_path):
    frame = pd.read_csv(io.StringIO(TEXT))
    frame["date"] = pd.PeriodIndex(frame.date, freq=frequency)
    frame.to_parquet(tmp_path / "claims.parquet")
    for source in (frame, frame.astype({"date": "category"}), tmp_path / "claims.parquet"):
        claims = ed.read_claims(source, "paid", date="date")
        assert_array_equal(claims.years, [2021, 2022, 2024, 2023])


@pytest.mark.parametrize(
    "index",
    [
        INDEX,
        pd.Series(INDEX),
        pd.Series(INDEX).reset_index(),
        "year,cpi\n2021,80\n2022,100\n2023,125\n2024,160\n2026,200\n",
        "2021,0.8\n2022,1\n2023,1.25\n2024,1.600\n2026,2\n",
        "Jahr;Index\n2021;800\n2022;1.000\n2023;1.250\n2024;1.600\n2026;2.000\n",
        "2021\t0,8\n2022\t1,0\n2023\t1,25\n2024\t1,6\n\n2026\t2\n",
    ],
)
def test_an_index_in_place_of_a_rate(index, tmp_path):
    if isinstance(index, str):
        (tmp_path / "index.csv").write_text(index)
        index = tmp_path / "index.csv"
    claims = read(index=index, to_year=2026, upper=1000)
    assert_allclose(claims.left, [250, 400, 0, 640])
    assert_allclose(claims.upper, [2500, 2000, 1250, 1600])
    assert "by an index" in claims.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index": {2021: 1, 2024: 2}, "to_year": 2025}, "lacks 2022, 2023, 2025"),
        ({"index": INDEX | {2022: 0}, "to_year": 2026}, "is 0 in 2022"),
        ({"index": INDEX, "trend": 0.05, "to_year": 2026}, "not both"),
        ({"index": INDEX}, "go together"),
        ({"to_year": 2026}, "go together"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        read(**options)


def test_rates_given_as_an_index_warn():
    with pytest.warns(ed.ErlmixWarning, match="not its rate"):
        read(index={2021: 0.5, 2022: 8.1, 2023: 5.9, 2024: 2.4}, to_year=2024)


def test_the_exposure_of_the_year_to_price_is_next_years():
    frame = pd.DataFrame({"paid": np.random.default_rng(0).gamma(2, 100, 400)})
    frame["date"] = 2020 + np.arange(400) % 4
    fit = em.fit_auto(ed.read_claims(frame, "paid", date="date", trend=0.01, to_year=2025))
    exposure = {2020: 10, 2021: 10, 2022: 10, 2023: 10, 2025: 15}
    assert treaty.fit_count(fit, exposure=exposure).mean() == pytest.approx(150, rel=0.01)

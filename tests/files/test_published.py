"""Files as insurers and public bodies publish them."""

import datetime
import io
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import erlmix_dist as ed
from erlmix_dist._files import tables

TREND = {"date": "on", "trend": 0.05, "to_year": 2026}


def read(text, **options):
    return ed.read_claims(io.StringIO(text), "paid", **options)


def dated(*dates):
    return "on;paid\n" + "".join(f"{date};{410 + 7 * i * i}\n" for i, date in enumerate(dates))


def remedies(message):
    """Each way that a message offers to settle all its causes: by options first, or by lines."""
    by_option, by_lines = {"skip_lines": []}, {"skip_lines": []}
    for cause in message.splitlines():
        skipped = re.search(r"--skip-lines ([0-9 ]+)", cause)
        kept = re.search(r"--keep-lines ([0-9 ]+)", cause)
        dropped = re.search(r"--(drop-[a-z]+)", cause)
        if not skipped:
            continue
        lines = [int(line) for line in skipped[1].split()]
        by_lines["skip_lines"] += lines
        if dropped:
            by_option[dropped[1].replace("-", "_")] = True
        elif kept:
            by_option["keep_lines"] = [int(line) for line in kept[1].split()]
        else:
            by_option["skip_lines"] += lines
    return by_option, by_lines


@pytest.mark.parametrize(
    "placeholder",
    [
        *["1900-01-01", "1899-12-30", "1970-01-01", "9999-12-31", "01/01/1900", "12/31/9999"],
        *["1970-01-01 00:00:00", "19000101", "1-Jan-70", "0001-01-01", "0", "25569", "00/01/1900"],
    ],
)
def test_a_placeholder_is_no_date(placeholder):
    text = dated("2021-03-04", placeholder, "2023-05-06")
    with pytest.raises(ValueError, match=r"Line 3.*unknown date"):
        read(text, **TREND)
    claims = read(text, drop_missing=True, **TREND)
    assert list(claims.years) == [2021, 2023]
    assert "1 row with no date was left out. Its amount is 417." in claims.notes


def test_only_a_date_that_is_alone_is_far():
    with pytest.raises(ValueError, match=r"Line 4.*far from the other dates, of 2021 to 2023"):
        read(dated(2021, 2023, "1921-05-06"), date="on")
    for real in (["1970-01-01", "1971-02-03"], [1906, 1950, 1964, 1979, 1994, 2005, 2017]):
        assert len(read(dated(*real), date="on")) == len(real)


@pytest.mark.parametrize(
    "row",
    ["1,2,3", "(1),(2),(3)", "0,1,2", "2021,2022,2023", ",,2023", "Year,,2023", "2023,2023,2023"],
)
def test_a_second_header_is_no_claim(row):
    with pytest.raises(ValueError, match="Line 2 looks like a second header"):
        read(f"id,line,paid\n{row}\nA,fire,410\nB,motor,770\n")


@pytest.mark.parametrize("row", ["1,fire,3", "A,fire,2023", "1,2021,2", "7,8,9"])
def test_a_first_claim_is_no_header(row):
    assert len(read(f"id,line,paid\n{row}\nA,fire,410\nB,motor,770\n")) == 3


@pytest.mark.parametrize("dash", ["-", "$ -", " $ -   ", "- €", "CHF -", "\u2013", "--"])
def test_a_dash_is_nothing(dash):
    text = f"paid;excess;cap\n410;{dash};{dash}\n{dash};5;900\n770;5;770\n"
    claims = read(text, lower="excess", limit="cap", drop_missing=True)
    assert (list(claims.lower), list(claims.right)) == ([0, 5], [410, np.inf])
    assert "1 row with a dash for an amount was left out." in claims.notes


def test_one_run_names_every_bad_row():
    with pytest.raises(ValueError, match="2 reasons") as refusal:
        read("id,paid\nA,410\nB,-20\nC,tbd\nD,770\nE,-5\n")
    text, negative = str(refusal.value).splitlines()[1:]
    assert "Line 4: 'paid' is 'tbd'" in text and "--drop" not in text
    assert "2 lines are like that: '-20' on line 3, '-5' on line 6" in negative
    claims = read("id,paid\nA,410\nB,-20\nC,tbd\nD,770\nE,-5\n", drop_negative=True, skip_lines=[4])
    assert claims.notes == (
        "1 row in the list to skip, which may include totals, was left out.",
        "2 rows with a negative amount were left out. Their amounts total -25.",
    )


MESSY = """id;on;region;age;excess;cap;open;paid
1;2;3;4;5;6;7;8
A;2021-01-05;N;30;50;9000;no;410,5
B;2021-02-05;N;31;50;9000;no;-20
C;2021-03-05;S;32;50;9000;no;tbd
D;;S;33;50;9000;no;770
E;1900-01-01;S;34;50;9000;no;771
F;1921-05-05;S;35;50;9000;no;772
G;2022-05-05;;36;50;9000;no;773
H;2022-05-05;N;n/a;50;9000;no;774
I;2022-05-05;N;38;;9000;no;775
J;2022-05-05;N;39;50;700;yes;776
K;2022-05-05;N;40;50;9000;maybe;777
L;2022-05-05;N;41;50;9000;no;0
M;2022-05-05;N;42;50;9000;no;20
N;2022-05-05;N;43;50;9000;no;$ -
O;2022-05-05;N
P;2022-05-05;N;44;50;9000;no;12.5
Q;2023-05-05;S;45;50;9000;no;990,25
R;soon;S;46;50;9000;no;991
Total;2023-05-05;S;46;50;90000;no;9999
"""


def test_every_remedy_in_a_message_works():
    options = {"date": "on", "covariates": ["region", "age"], "lower": "excess", "limit": "cap"}
    options["censored"] = "open"
    with pytest.raises(ValueError, match="reasons") as refusal:
        read(MESSY, **options)
    by_option, by_lines = remedies(str(refusal.value))
    assert list(read(MESSY, **options, **by_lines).left) == [410.5, 990.25]
    del by_option["keep_lines"]
    by_option["skip_lines"] += [2, 8, 21]
    assert {"drop_missing", "drop_negative", "drop_zeros"} < set(by_option)
    assert list(read(MESSY, **options, **by_option).left) == [410.5, 990.25]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("id,line,paid\n1,2,3\nA,fire,410\n", {}),
        ("id,paid\nA,410\nB,770\nTotal,1180\n", {}),
        (dated(2021, 2023, 1921), {"date": "on"}),
    ],
)
def test_rows_that_only_look_wrong_can_be_kept(text, options):
    with pytest.raises(ValueError, match="--keep-lines") as refusal:
        read(text, **options)
    kept, skipped = (read(text, **options, **remedy) for remedy in remedies(str(refusal.value)))
    assert len(kept) == len(skipped) + 1 == text.count("\n") - 1


def test_a_total_is_found_although_some_of_its_terms_are_left_out():
    text = "id,paid\nA,410.25\nB,-20\nC,770\nD,95\nE,31\n,1286.25\n"
    with pytest.raises(ValueError, match="Line 7 looks like a total"):
        read(text, drop_negative=True)


def test_many_bad_rows_make_a_short_message():
    with pytest.raises(ValueError, match=r"5,000 lines are like that.*4,995 more") as refusal:
        read("id,paid\n" + "A,-3\nB,7\n" * 5000)
    assert len(str(refusal.value)) < 400


@pytest.mark.parametrize(
    ("dates", "years", "note"),
    [
        (["5-Feb-16", "05FEB99", "Feb 5, 08"], [2016, 1999, 2008], "Two-digit years"),
        (["3/4/21", "15/03/22 10:30"], [2021, 2022], "Two-digit years"),
        (["42405", "42735.75", "42736"], [2016, 2016, 2017], "Excel's days from 1900"),
    ],
)
def test_other_spellings_of_a_date(dates, years, note):
    claims = read(dated(*dates), date="on")
    assert list(claims.years) == years
    assert note in claims.notes[0]


def test_the_century_is_never_far_in_the_future():
    this_year = datetime.date.today().year
    dates = [f"5-Feb-{(this_year + ahead) % 100:02}" for ahead in (1, 2)]
    assert [read(dated(date), date="on").years[0] for date in dates] == [
        this_year + 1,
        this_year - 98,
    ]


@pytest.mark.parametrize("dates", [["15/03/21", "16/04/22"], ["20211", "20224"], ["Feb-16"]])
def test_a_date_with_two_readings_is_refused(dates):
    with pytest.raises(ValueError, match="not a year"):
        read(dated(*dates), date="on")


def test_a_covariate_of_dates_is_read_as_a_date_is():
    text = dated("5-Feb-16", "1-Jan-1900", "7-Mar-17")
    covariates = read(text, covariates=["on"], drop_missing=True).covariates
    assert list(covariates["on"]) == ["5-Feb-2016", "7-Mar-2017"]


def test_suffixes():
    text = "class;paid\n1B;$10.00K\n2B;2.5M\n3M;1.2bn\n1B;$1.1m\n2B;5K$\n3M;750\n"
    claims = read(text, covariates=["class"])
    assert list(claims.left) == [1e4, 2.5e6, 1.2e9, 1.1e6, 5e3, 750]
    assert claims.covariates["class"][0] == "1B"
    assert "K as 1,000, M as 1,000,000, BN as 1,000,000,000" in claims.notes[0]
    assert list(read("id;paid\na;5K€\nb;7 k€\n").left) == [5000, 7000]
    assert list(read("id;paid\na;5 MXN\nb;7MXN\n").left) == [5, 7]
    for text, message in {"5M\n2MM": "a thousand or a million", "5T": "not a number"}.items():
        with pytest.raises(ValueError, match=message):
            read(f"paid\n{text}\n")


def test_a_folder_of_parquet(tmp_path, monkeypatch):
    frame = pd.DataFrame({"paid": [410.5, 770, 95], "year": [2021, 2022, 2022]})
    frame.assign(line=["fire & theft", "motor", "motor"]).to_parquet(
        tmp_path, partition_cols=["year", "line"]
    )
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "year=2023").mkdir()
    pd.DataFrame({"paid": [31], "line": "motor"}).to_parquet(
        tmp_path / "year=2023" / "more.parquet"
    )
    claims = ed.read_claims(tmp_path, "paid", date="year", covariates=["line"])
    assert (list(claims.left), list(claims.years)) == (
        [410.5, 770, 95, 31],
        [2021, 2022, 2022, 2023],
    )
    assert list(claims.covariates.line) == ["fire & theft", "motor", "motor", "motor"]
    with monkeypatch.context() as patched, pytest.raises(ValueError, match="folder is larger"):
        patched.setattr(tables, "MAX_BYTES", 100)
        ed.read_claims(tmp_path, "paid")
    (tmp_path / "late.csv").write_text("paid\n5\n")
    with pytest.raises(ValueError, match=r"late\.csv is not one"):
        ed.read_claims(tmp_path, "paid")


def test_names_in_an_ascii_locale(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"Schäden": rng.gamma(3, 100, 200), "Ort": rng.choice(["Köln", "Zürich"], 200)}
    )
    frame.to_csv(tmp_path / "März.csv", index=False)
    env = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = ["fit", "März.csv", "--column", "Schäden", "--formula", "Ort", "--at", "Ort=Köln"]
    done = subprocess.run(
        [sys.executable, "-m", "erlmix_dist", *command], env=env, cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr
    assert b"Z\\xfcrich" in done.stdout

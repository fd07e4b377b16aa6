import datetime
import gzip
import io
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import erlmix_dist as ed
from erlmix_dist._files import tables
from erlmix_dist._files.amounts import read_amounts
from erlmix_dist._files.cells import Column
from erlmix_dist._files.spelling import read_amount

AMOUNTS, FLAGS = [1204.5, 30, 1234567.25], [False, True, False]
CLEAN = "id,loss,open\na,1204.5,0\nb,30,1\nc,1234567.25,0\n"
SAME = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "european": (
        "Schäden 2024;;\n\nid;Loss ;OPEN\na;1.204,50 €;no\n;;\nb;30,- €;YES\nc;1.234.567,25 €;no\n"
    ).encode("cp1252"),
    "american": (
        b'Loss\n id, loss, open\na,"$1,204.50",FALSE\nb,$30,TRUE\n\nc, "$1,234,567.25",FALSE'
    ),
    "swiss": b"sep=|\nid|loss|open\na|CHF 1'204.50|n\nb|CHF 30.-|y\nc|CHF 1'234'567.25|n\n",
    "spaces": "id;loss;open\na;1\xa0204,5;0\nb;3,0E+1;1\nc;1\u202f234\u202f567,25;0\n".encode(),
    "lakhs": 'id,loss,open\na,"₹1,204.5",0\nb,₹30,1\nc,"₹12,34,567.25",0\n'.encode(),
}


@pytest.fixture
def read(tmp_path):
    def from_bytes(content, column="loss", **options):
        path = tmp_path / "claims.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return ed.read_claims(path, column, **options)

    return from_bytes


@pytest.mark.parametrize("name", SAME)
def test_every_spelling_gives_the_clean_result(read, name):
    data = read(SAME[name], censored="open")
    assert (list(data.left), list(data.right == np.inf)) == (AMOUNTS, FLAGS)


def test_a_lone_column_keeps_its_commas(read):
    assert list(read("loss\n1,5\n\n1204,25\n").left) == [1.5, 1204.25]
    assert list(read('loss\n"1,204.5"\n2,000\n').left) == [1204.5, 2000]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "claims.xlsx"
    book.active.append(["notes"])
    page = book.create_sheet("2024")
    for row in (
        ["Claims"],
        [],
        ["id", " LOSS", "open"],
        *zip("abc", [1204.5, "30", 1234567.25], FLAGS, strict=True),
    ):
        page.append(row)
    book.save(path)
    data = ed.read_claims(path, "loss", censored="open")
    assert (list(data.left), list(data.right == np.inf)) == (AMOUNTS, FLAGS)
    book.copy_worksheet(page)["B5"] = True
    book.save(path)
    with pytest.raises(ValueError, match="--sheet"):
        ed.read_claims(path, "loss")
    with pytest.raises(ValueError, match=r"Line 5.*not a number"):
        ed.read_claims(path, "loss", sheet="2024 copy")


def test_formulas_and_merges_never_pass_for_empty_cells(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "claims.xlsx"
    for row in (["loss", "cap", "other"], [100, "=500*2", 1000], [1000, "=500*2"]):
        book.active.append(row)
    book.active.merge_cells("C2:C3")
    book.save(path)
    assert list(ed.read_claims(path, "loss").left) == [100, 1000]
    for column, message in (("cap", "Line 2.*formula"), ("other", "Line 3.*merged")):
        with pytest.raises(ValueError, match=message):
            ed.read_claims(path, "loss", limit=column)


def test_a_total_loss_is_a_loss(read):
    assert len(read("kind,loss\nTotal loss,5\nglass,7\nTotal loss,90\n")) == 3
    assert len(read("kind,loss\nfire,5\nglass,7\nTotal loss,12\n", keep_lines=[4])) == 3


def test_bounds_limits_counts_and_bands_come_from_columns(read):
    data = read("loss,ded,cap,n\n5,1,5,2\n7,2,,1\n", lower="ded", limit="cap", counts="n", upper=99)
    assert np.array([data.left, data.right, data.lower, data.counts]).T.tolist() == [
        [5, 99, 1, 2],
        [7, 7, 2, 1],
    ]
    assert list(read("loss,to\n0,5\n5,\n", right="to").right) == [5, np.inf]
    assert list(read("loss,dead\n1,1\n2,0\n", uncensored="dead").right) == [1, np.inf]


def test_options_settle_what_the_file_does_not(read):
    text = "id;loss\na;1,204\nb;950\nTotal;2,154\n"
    assert list(read(text, decimal=".", skip_lines=[4]).left) == [1204, 950]
    assert list(read(text, decimal=",", skip_lines=[4]).left) == [1.204, 950]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id;loss\na;1,204\nb;2,500\n", {}, "ambiguous.*line 2.*--decimal"),
        ("loss\n1.204\n950\n", {}, "ambiguous"),
        ("id;loss\na;1,5\nb;2.5\n", {}, "mixes decimal marks"),
        ("id,loss\na,$1\nb,€2\n", {}, "mixes currencies.*line 3"),
        ("id,loss\na,1\n\nb,\n", {}, "Line 4.*missing.*--skip-lines 4"),
        ('loss\n1\n""\n2\n', {}, "Line 3.*missing"),
        ("id,loss\na,1\nb,n/a\n", {}, "Line 3.*'n/a', not a number"),
        ("id,loss\na,1.2m\n", {}, "not a number"),
        ("id,loss\na,12%\n", {}, "not a number"),
        ("id,loss\na,12²\n", {}, "not a number"),
        ("id,loss\na,1\nb,(5)\n", {}, "negative.*line 3"),
        ("id,loss\na,9\nb,0\n", {"lower": 5}, "zero.*line 3.*--drop-zeros"),
        ("id,loss\na,9\nb,0\n", {"lower": 5, "net": True}, "zero.*line 3"),
        ("id,loss\na,9\n", {"net": True}, "needs --lower"),
        ("loss\n25500\n", {"lower": 500, "limit": 25_000}, "--limit-on payment"),
        ("y,loss\n03/04/21,9\n", {"trend": 0.05, "date": "y", "to_year": 2025}, "Line 2.*four"),
        ("y,loss\n2021,9\n", {"trend": 5, "date": "y", "to_year": 2025}, "0.05 for 5%"),
        ("y,loss\n2021,9\n", {"trend": 0.05}, "go together"),
        ("y,loss\nfire,9\n", {"where": {"y": "fyre"}}, "No row has 'y' = 'fyre'.*'fire'"),
        ("a,510\nb,1200\n", {}, "no column.*--no-header"),
        ("a,510\nb,1200\n", {"column": "510"}, "Line 1 may be a claim.*--no-header"),
        ("a,2020\nb,1200\n", {"column": "2020"}, "may be a claim"),
        ("1,5\n20,25\n", {"column": "1", "header": False}, "--delimiter"),
        ("a,1,204\nb,300\n", {"column": "2", "header": False}, "Line 2 has 2 fields"),
        ("day;loss\n1.02;1.204\n", {}, "ambiguous"),
        ("id,loss\na,1,204.5\n", {}, "Line 2 has 3 fields"),
        ("id,loss,note\na,5,\nb,6,\nc,1,204,\n", {}, "Line 4 has 4 fields"),
        ('loss,note\n1,"x\n2,y\n3,z"\n', {}, "Line 2 opens a quotation"),
        ("id,loss\na,1\nb,2\nTotal,3\n", {}, "Line 4.*total"),
        ("id,loss\na,1\nb,2\nc,4\n,7\n", {}, "Line 5.*sum"),
        ("id,loss,fee\na,1,1\nb,2,1\nc,4,1\n,7,3\n", {}, "Line 5.*sum"),
        ("y,loss\n1,5\n1,7\n2020 Total,12\n2,3\n", {}, "Line 4.*total"),
        ("y,loss\n1,5\n1,7\nx,12\n2,3\n2,4\n2021 Total,7\n", {"skip_lines": [4]}, "Line 7.*total"),
        ("y,loss\nAll claims,9\na,2\nb,3\nc,4\n", {}, "Line 2.*total"),
        ("loss,d\n$5,€1\n", {"lower": "d"}, "mixes currencies"),
        ("id,d,loss,cap\na,1,9,50\nb,20,50\n", {"limit": "cap"}, "Line 3 has 3 fields"),
        ("id,loss,note\na,1,204\nb,300,x\nc,450\n", {}, "Line 2.*thousands"),
        ("loss\n5\n", {"skip_lines": [9]}, "ends at line 2"),
        ("loss\n5\n", {"lower": "1,000"}, "plainly"),
        ("loss,Loss\n1,2\n", {}, "2 columns named"),
        ("id,amount\na,1\n", {}, "no column named 'loss'.*'amount'"),
        ("loss,c\n1,maybe\n", {"censored": "c"}, "Line 2.*yes/no"),
        ("loss,c\n9,5\n", {"limit": "c"}, "above its limit.*line 2"),
        ("loss\n5\n1\n", {"lower": 2}, "outside its window.*line 3"),
        ("loss\n", {}, "no rows"),
        ("", {}, "empty"),
        (b"\xd0\xcf\x11\xe0", {}, "xls"),
        (b"PK\x03\x04junk", {}, "damaged"),
    ],
)
def test_refusals_name_the_line_and_the_cause(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="limit"):
        read(CLEAN)


def test_packed_files_streams_and_frames(read, tmp_path, monkeypatch):
    frame = pd.read_csv(io.StringIO(CLEAN))
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("2024/claims.csv", CLEAN)
        archive.writestr("__MACOSX/._claims.csv", "junk")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME["european"])))
    frames = [frame, frame.astype(str), frame.convert_dtypes(), pl.read_csv(CLEAN.encode())]
    contents = [gzip.compress(SAME["utf-16 tabs"]), packed.getvalue(), frame.to_parquet()]
    for data in [
        *(read(content, censored="open") for content in contents),
        *(
            ed.read_claims(source=source, column="loss", censored="open")
            for source in [*frames, "-"]
        ),
    ]:
        assert (list(data.left), list(data.right == np.inf)) == (AMOUNTS, FLAGS)
    with pytest.raises(ValueError, match=r"Row 1.*missing"):
        ed.read_claims(frame.assign(loss=[1, np.nan, 2]), "loss")
    with pytest.raises(ValueError, match="damaged"):
        read(gzip.compress(CLEAN.encode())[:-9])


def test_the_limit_counts_unpacked_bytes(read, monkeypatch):
    text = b"loss\n" + b"1\n" * 100_000
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("claims.csv", text)
    monkeypatch.setattr(tables, "MAX_BYTES", 20_000)
    parquet = pd.read_csv(io.BytesIO(text)).to_parquet()
    for content in (gzip.compress(text), packed.getvalue(), parquet):
        with pytest.raises(ValueError, match="unpacked, is larger than the limit"):
            read(content)


def test_files_with_no_header_or_with_numbers_for_names(read):
    assert list(read("a,510\nb,1200\n", "2", header=False).left) == [510, 1200]
    assert list(read("510,5;1\n1200;2\n", "1", header=False).left) == [510.5, 1200]
    assert list(read("id,2022,2023\na,5,7\n", "2023").left) == [7]
    assert list(read("id,2023\na,7\n", "2023", header=True).left) == [7]


@pytest.mark.parametrize(
    "label", ["Total incurred", "Total all years", "Sum of paid", "2024 Total", "GRAND TOTAL:"]
)
@pytest.mark.parametrize("after", ["", "e,40\nf,50\ng,60\nh,70\n"])
def test_a_labelled_total_need_not_add_up(read, label, after):
    with pytest.raises(ValueError, match="Line 6 looks like a total"):
        read(f"id,loss\na,510\nb,1200\nc,730\nd,95\n{label},2600\n{after}")


def test_zeros_are_read_and_are_no_total(read):
    assert list(read("id,loss\na,$0\nb,$0\nc,$0\n,$0\ne,$5\nf,$0\n,$5\n").left) == [0] * 4 + [
        5,
        0,
        5,
    ]


def test_another_column_settles_the_decimal_mark(read):
    text = 'loss,excess,fee\n"11,806.63","1,000",3\n'
    assert read(text, lower="excess").lower[0] == read(text, "excess").left[0] == 1000
    assert read("loss;d\n1500,25;1.000\n", lower="d").lower[0] == 1000


def test_payments_and_their_limits(read):
    expected = [[25_500, 1300], [np.inf, 1300], [500, 500]]
    for amounts, options in [
        ((25_000, 800), {"net": True, "limit": 25_000}),
        ((25_000, 800), {"net": True, "limit": 25_500, "limit_on": "loss"}),
        ((25_500, 1300), {"limit": 25_000, "limit_on": "payment"}),
    ]:
        data = read("loss\n{}\n{}\n".format(*amounts), lower=500, **options)
        assert np.array([data.left, data.right, data.lower]).tolist() == expected


def test_rows_that_are_left_out_are_counted(read):
    text = "line,year,loss\nMotor,2020,5\nfire,2020,junk\nmotor,2021,\nmotor,2021,0\nmotor,2022,7\n"
    options = {"drop_missing": True, "drop_zeros": True, "covariates": ["year"]}
    data = read(text, where={"line": "motor", "year": [2020, 2021]}, **options)
    assert (list(data.left), data.covariates.to_dict("list")) == ([5], {"year": [2020]})
    assert data.notes == (
        "1 row whose line is not motor was left out.",
        "1 row whose year is not 2020 or 2021 was left out. Its amount is 7.",
        "1 row with no amount was left out.",
        "1 row with an amount of 0 was left out.",
    )


def test_states_mean_the_same_under_either_option(read):
    text = "loss,s,code\n1,Open,O\n2,CLOSED,C\n3,Reopened,O\n"
    for options in (
        {"censored": "s"},
        {"uncensored": "s"},
        {"censored": "code=O"},
        {"uncensored": "code=C"},
    ):
        assert list(read(text, **options).right) == [np.inf, 2, np.inf]


@pytest.mark.parametrize("date", ["2020", "2020-03-04", "04/03/2020", "4 Mar 2020", "20200304"])
def test_trend_moves_the_bounds_too(read, date):
    options = {"lower": 100, "limit": 900, "trend": 0.1, "date": "on", "to_year": 2022}
    data = read(f"on,loss\n{date},900\n2022,300\n", **options)
    assert_allclose([data.left, data.right, data.lower], [[1089, 300], [np.inf, 300], [121, 100]])


def test_an_error_in_a_workbook_is_not_an_empty_cell(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "claims.xlsx"
    for row in (["loss", "cap", "on"], [100, "#N/A", datetime.date(2020, 5, 1)]):
        book.active.append(row)
    book.save(path)
    with pytest.raises(ValueError, match=r"Line 2.*#N/A"):
        ed.read_claims(path, "loss", limit="cap")
    assert ed.read_claims(path, "loss", trend=0.1, date="on", to_year=2021).left == pytest.approx(
        110
    )


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.text("0123456789.,$ -e", min_size=1, max_size=9), min_size=1, max_size=5))
def test_entire_columns_are_read_as_single_cells_are(cells):
    column = Column("x", pa.chunked_array([cells]), np.arange(len(cells)), "line")
    expected = np.transpose([read_amount(cell.strip())[:2] for cell in cells])
    amounts = read_amounts(column)
    assert_array_equal([amounts.with_point, amounts.with_comma], expected)


def test_errors_far_down_a_large_file_name_their_line(read):
    rows = ["a;1,5;x"] * 30_000
    rows[10], rows[20_000], rows[25_000] = "", ";;", "b;1.5;x"
    with pytest.raises(ValueError, match=r"Line 25002.*'1.5'.*'1,5' on line 2\b"):
        read("\r\n".join(["id;loss;note", *rows]))


def test_a_slip_in_a_value_is_not_left_out():
    text = "paid,line\n100,motor\n200,motor.\n300,home\n"
    with pytest.raises(ValueError, match=r"Line 3.*'motor\.', which may be a slip"):
        ed.read_claims(io.StringIO(text), "paid", where={"line": "motor"})
    both = ed.read_claims(io.StringIO(text), "paid", where={"line": ["motor", "motor."]})
    assert both.left.tolist() == [100, 200]


def test_a_claim_that_closed_at_its_limit_is_censored():
    def read(**flags):
        text = "paid,status,open\n100,Open,1\n500,Closed,0\n300,Closed,0\n"
        return np.isinf(
            ed.read_claims(io.StringIO(text), "paid", limit=500, **flags).right
        ).tolist()

    for flags in ({"censored": "status"}, {"uncensored": "status"}, {"censored": "open=1"}):
        assert read(**flags) == [True, True, False]
    with pytest.warns(ed.TiesWarning, match="1 of the amounts that equal their limit"):
        assert read(censored="open") == [True, False, False]


def test_a_total_with_no_deductible_is_called_a_total():
    text = "id,paid,excess\na,510,50\nb,1200,50\nc,730,50\nTotal,2440,\n"
    with pytest.raises(ValueError, match=r"[Ll]ine 5.*total"):
        ed.read_claims(io.StringIO(text), "paid", lower="excess")

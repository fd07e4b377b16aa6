import numpy as np
import openpyxl
import pytest

import erlmix_dist as ed
from erlmix_dist._files import tables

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
        ("id,loss\na,1\nb,0\n", {}, "zero.*line 3"),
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

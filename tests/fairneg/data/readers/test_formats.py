"""Every file format gives the same data set as a clean CSV file."""

import gzip
import io
import json
import zipfile

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairneg.data import load_data
from fairneg.data.readers import archives
from fairneg.errors import InputError

HEADER = ["user", "item", "group"]


def frame(rows):
    return pd.DataFrame(rows, columns=HEADER)


def zipped(files):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return out.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


def csv_of(rows, **options):
    return frame(rows).to_csv(index=False, **options).encode()


FORMATS = {
    "data.tsv": lambda rows: csv_of(rows, sep="\t"),
    "data.csv.gz": lambda rows: gzip.compress(csv_of(rows)),
    "data.csv.zip": lambda rows: zipped(
        {"a/b.csv": csv_of(rows), "__MACOSX/._b.csv": "", "README.txt": ""}
    ),
    "data.parquet": lambda rows: frame(rows).astype({"group": "category"}).to_parquet(),
    "lists.parquet": lambda rows: frame([(u, i, [g]) for u, i, g in rows]).to_parquet(),
    "data.jsonl": lambda rows: frame(rows).to_json(orient="records", lines=True).encode(),
    "data.jsonl.gz": lambda rows: gzip.compress(FORMATS["data.jsonl"](rows) + b"\n\n"),
    "data.json": lambda rows: frame(rows).to_json(orient="records", indent=2).encode("utf-16"),
    "data.xlsx": lambda rows: workbook(notes=[["x"]], data=[["Export"], [], HEADER, *rows, [None]]),
    "parquet-misnamed.csv": lambda rows: frame(rows).to_parquet(),
}


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_data(name, rows, text, write):
    data = load_data(write(FORMATS[name](rows), name))
    assert data.fingerprint == load_data(write(text, "clean.csv")).fingerprint
    assert data.name == name.partition(".")[0]


def test_dataframes_give_the_same_data(rows, text, write):
    expected, table = load_data(write(text)).fingerprint, frame(rows)
    assert (
        load_data(table).fingerprint == load_data(table.set_index("user")).fingerprint == expected
    )
    assert (
        load_data(table[["item", "user"]], items=table[["item", "group"]]).fingerprint == expected
    )


NUMBERS = [(10**18 + user, item, "ab"[item % 2]) for user in range(9) for item in range(1, 8)]


@pytest.mark.parametrize("kind", ["float", "mixed", "jsonl", "xlsx"])
def test_numbers_become_their_digits(kind, write):
    expected = load_data(write(csv_of(NUMBERS))).fingerprint
    table = frame(NUMBERS).astype({"item": float})
    if kind == "mixed":
        table["item"] = [
            str(int(item)) if row % 2 else item for row, item in enumerate(table["item"])
        ]
    if kind == "jsonl":
        table = write("\n".join(map(json.dumps, table.to_dict("records"))))
    if kind == "xlsx":
        table = write(workbook(s=[HEADER, *((str(u), i, g) for u, i, g in NUMBERS)]))
    assert load_data(table).fingerprint == expected


def test_a_spreadsheets_format_keeps_leading_zeros(write):
    book = openpyxl.load_workbook(
        io.BytesIO(workbook(s=[HEADER, *((u % 99, i, g) for u, i, g in NUMBERS)]))
    )
    for cell in book.active["B"]:
        cell.number_format = "000"
    book.save(path := write(""))
    assert "007" in load_data(path).item_ids


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (csv_of([*NUMBERS[:2], ("1.23457E+18", 1, "b")]), "line 4: the user id .* digits are lost"),
        (
            frame(NUMBERS).astype({"user": float}).to_parquet(),
            "row 1: the user id .* digits are lost",
        ),
        (frame([("u", "i", "a"), (None, "j", "b")]).to_parquet(), "row 2: the user id is missing"),
        (frame(NUMBERS).to_parquet()[:-20], "damaged Parquet"),
        (workbook(s=[HEADER, ["u", "i", "a"], ["u", None, "a"]]), "row 3: the item id is missing"),
        (workbook(s=[HEADER, ["u", "i", "a"], ["v", "i", "b"]]), "row 3: .* in 'a' on row 2"),
        (zipped({"xl/workbook.xml": "<"}), "damaged spreadsheet"),
        (b'{"user": 1, "item": 2, "group": 3}\n\n{"user": 1, "it', "line 3: this is not JSON"),
        (b'{"user": 1, "item": 2, "group": 3}\n{"user": 1}', "line 2: the item id is missing"),
        (b'{"user": 1, "item": 2, "group": 3}\n[1]', "line 2: expected an object"),
        (gzip.compress(csv_of(NUMBERS))[:-30], "cannot be unpacked"),
        (zipped({"a.csv": "", "b.csv": ""}), "holds a.csv, b.csv. Unpack it"),
        (zipped({"a.csv": "user,item,group\nu,i"}), "data.csv/a.csv, line 2: expected 3 fields"),
        (b"\xd0\xcf\x11\xe0", "old xls format"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_file_is_refused_with_its_location(content, message, write):
    with pytest.raises(InputError, match=message):
        load_data(write(content))


@pytest.mark.parametrize(
    "pack",
    [gzip.compress, lambda b: zipped({"a.csv": b}), lambda b: zipped({"xl/workbook.xml": b})],
)
def test_an_archive_above_the_compression_ratio_limit_is_refused(pack, write, monkeypatch):
    monkeypatch.setattr(archives, "_ANY_RATIO_UP_TO", 10**5)
    with pytest.raises(InputError, match="more than 200 times its size"):
        load_data(write(pack(b"user,item,group\n" + b"1,2,a\n" * 10**6)))


@pytest.mark.slow
def test_too_many_groups_are_refused():
    with pytest.raises(InputError, match="100,001 groups.* limit is 100,000"):
        load_data(frame([("u", str(n), f"g{n}") for n in range(100_001)]))


ids = st.text("ab07é,;\t|\" '.", min_size=1, max_size=5).map(str.strip).filter(bool)
dialects = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",;\t|"),
        "quoting": st.sampled_from([0, 1]),
        "lineterminator": st.sampled_from(["\n", "\r\n"]),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
        "compression": st.sampled_from([None, "gzip", "zip"]),
        "index": st.booleans(),
    }
)


@given(
    st.lists(st.tuples(ids, ids), min_size=1, max_size=12),
    st.permutations([*HEADER, "note"]),
    dialects | st.sampled_from(["data.parquet", "data.jsonl", "data.xlsx"]),
    st.randoms(),
)
def test_a_random_table_survives_a_random_dialect(
    tmp_path_factory, triples, pairs, order, dialect, random
):
    pairs = pairs + [(str(user), str(item)) for user, item, _ in NUMBERS]
    rows = [(user, item, "ab"[ord(item[0]) % 2]) for user, item in pairs]
    shuffled, path = random.sample(rows * 2, 2 * len(rows)), tmp_path_factory.mktemp("t") / "t.csv"
    if isinstance(dialect, str):
        path.write_bytes(FORMATS[dialect](shuffled))
    else:
        frame(shuffled).assign(note='x, "y"')[order].to_csv(path, **dialect)
    data = load_data(path)
    assert triples(data) == set(rows) and data.fingerprint == load_data(frame(rows)).fingerprint

"""What common writers save by default reads as the same data as a plain CSV file."""

import csv
import io
import json
import logging
import zipfile

import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairneg import InputError, load_data
from fairneg.data.options import DataOptions
from fairneg.data.readers.archives import File
from fairneg.data.readers.detect import read_table
from fairneg.data.readers.ratings_and_times import read_times
from fairneg.data.table import Table

NAMES = ["user", "item", "group"]
TITLES = ['A 12" ruler', '"Weird" Al', '"Open', "C:\\dir", 'Say "hi" now', "Plain", 'End"']


@pytest.fixture
def frame(rows):
    return pd.DataFrame(rows, columns=NAMES)


@pytest.fixture
def same(rows, triples):
    def check(source, **options):
        assert triples(load_data(source, **options)) == set(rows)

    return check


def lines(frame, line, header=None):
    rows = enumerate(frame.itertuples(index=False))
    return "\n".join([*([header] if header else []), *(line(n, *row) for n, row in rows)]) + "\n"


def title(n):
    return TITLES[n % len(TITLES)]


def escaped(text):
    return text.replace("\\", "\\\\").replace('"', '\\"')


TEXTS = {
    "backslashes": lambda f: lines(
        f, lambda n, u, i, g: f'"{u}";"{escaped(title(n))}";"{i}";"{g}"', "user;title;item;group"
    ),
    "unescaped quotes": lambda f: lines(
        f, lambda n, u, i, g: f'"{u}","{title(n)} and, too","{i}","{g}"', "user,title,item,group"
    ),
    "no quoting": lambda f: lines(
        f, lambda n, u, i, g: f"{u}\t{title(n)}\t{i}\t{g}", "user\ttitle\titem\tgroup"
    ),
    "two stray quotes": lambda f: lines(
        f,
        lambda n, u, i, g: f"{u}\t{i}\t{g}\t" + {3: '"Open', 9: 'Shut"'}.get(n, "x"),
        "user\titem\tgroup\ttitle",
    ),
    "escaped commas": lambda f: lines(
        f, lambda n, u, i, g: f"{u},a\\, b,{i},{g}", "user,title,item,group"
    ),
    "single quotes": lambda f: lines(
        f, lambda n, u, i, g: f"'{u}','{i}','{g}'", "'user','item','group'"
    ),
    "R's write.table": lambda f: lines(
        f, lambda n, u, i, g: f'"{2 * n + 1}" "{u}" "{i}" "{g}"', '"user" "item" "group"'
    ),
    "psql": lambda f: (
        lines(f, lambda n, u, i, g: f" {u} | {i} | {g}", " user | item | group\n---+---+---")
        + f"({len(f)} rows)\n"
    ),
    "sqlcmd": lambda f: lines(f, lambda n, *row: ",".join(row), "user,item,group\n----,----,-----"),
    "Python literals": lambda f: lines(f, lambda n, *row: repr(dict(zip(NAMES, row, strict=True)))),
    "columns as lists": lambda f: json.dumps(f.to_dict("list"), indent=1),
    **{
        f"pandas' {orient}": lambda f, orient=orient: f.to_json(orient=orient)
        for orient in ("columns", "split", "table", "records")
    },
}


@pytest.mark.parametrize("writer", TEXTS)
def test_a_writers_text(writer, frame, write, same):
    same(write(TEXTS[writer](frame)))


def test_a_python_line_is_never_run(write, tmp_path):
    line = f"{{'user': open({str(tmp_path / 'ran')!r}, 'w'), 'item': 1, 'group': 'a'}}\n"
    with pytest.raises(InputError, match="line 1: this is not JSON .* nor a Python literal"):
        load_data(write(line * 2))
    assert not (tmp_path / "ran").exists()


cells = st.text(alphabet="ab ,\"\\\n'", max_size=6)


@given(titles=st.lists(cells, min_size=1, max_size=6), escape=st.booleans())
def test_no_text_in_an_unused_column_changes_the_ids(titles, escape):
    text = io.StringIO()
    dialect = {"doublequote": False, "escapechar": "\\"} if escape else {}
    rows = [("user", "title", "item"), *((f"u{n}", t, f"i{n}") for n, t in enumerate(titles))]
    csv.writer(text, quoting=csv.QUOTE_ALL, **dialect).writerows(rows)
    file = File("f", "f.csv", text.getvalue().encode)
    table = read_table(file, {"user": None, "item": None}, DataOptions())
    found = [(table["user"][row], table["item"][row]) for row in range(len(table.lines))]
    assert found == [(user, item) for user, _, item in rows[1:]]


@pytest.mark.parametrize("kind", ["parquet", "csv", "headerless", "partitions", "zip"])
def test_a_folder_of_parts(kind, frame, tmp_path, same):
    folder = tmp_path / "clicks"
    folder.mkdir()
    (folder / "_SUCCESS").touch()
    (folder / ".part-00000.crc").write_bytes(b"\0")
    if kind == "partitions":
        table = pa.Table.from_pandas(frame)
        keys = {"partitioning": ["group"], "partitioning_flavor": "hive", "format": "parquet"}
        pyarrow.dataset.write_dataset(table, folder / "all", **keys)
        return same(folder / "all")
    for number, part in enumerate((frame[:20], frame[:0], frame[20:])):
        name = f"part-0000{number}-{'0f' * 4}-1a2b-3c4d-5e6f-{'a1' * 6}-c000"
        if kind == "parquet":
            part.to_parquet(folder / f"{name}.snappy.parquet")
        else:
            part.to_csv(folder / f"{name}.csv", index=False, header=kind != "headerless")
    if kind == "zip":
        with zipfile.ZipFile(tmp_path / "clicks.zip", "w") as archive:
            for file in folder.iterdir():
                archive.write(file, f"clicks/{file.name}")
        folder = tmp_path / "clicks.zip"
    same(folder, **({"columns": NAMES} if kind == "headerless" else {}))


def test_an_error_in_a_part_names_that_part(write, text):
    write(text, "parts/part-0.csv")
    folder = write(text + "u,01,Sci-Fi\n", "parts/part-1.csv").parent
    with pytest.raises(InputError, match=r"part-1.csv, line 50: item '01'"):
        load_data(folder)


@pytest.mark.parametrize(
    "kind", ["csv", "own header", "parquet", "feather", "json", "xlsx", "frame"]
)
def test_columns_names_the_first_columns_in_every_format(kind, frame, tmp_path, same):
    frame, file = frame.set_axis(["a", "b", "c"], axis=1).assign(d="x"), tmp_path / "data"
    writers = {
        "csv": lambda: frame.to_csv(file, header=False, index=False),
        "own header": lambda: frame.to_csv(file, header=["userId", "sku", "c", "d"], index=False),
        "parquet": lambda: frame.to_parquet(file),
        "feather": lambda: frame.to_feather(file),
        "json": lambda: frame.to_json(file, orient="values"),
        "xlsx": lambda: frame.to_excel(file, header=False, index=False, engine="openpyxl"),
        "frame": lambda: None,
    }
    writers[kind]()
    same(frame if kind == "frame" else file, columns=NAMES)


def test_items_and_users_without_a_header(frame, write, same):
    items = lines(frame[["item", "group"]].drop_duplicates(), lambda n, i, g: f"{i}\t{g}\tA, b c")
    pairs, items = frame[["user", "item"]], write(items, "items.tsv")
    with pytest.raises(InputError, match="list the columns with --items-columns"):
        load_data(pairs, items=items)
    same(pairs, items=items, items_columns="item,group")
    users = write(lines(frame[["user"]].drop_duplicates(), lambda n, u: f"{u},{'FM'[n % 2]}"))
    assert load_data(frame, users=users, users_columns="user,group").user_group_names == ("F", "M")


def test_rs_round_numbers_are_exact_ids(write, text):
    assert "100000" in load_data(write(text.replace("null", "1e+05"))).user_ids
    with pytest.raises(InputError, match="rounded number"):
        load_data(write(text.replace("null", "1.23457e+06")))


@pytest.mark.parametrize(
    "date",
    [
        *("1 Oct 2024", "Oct 1, 2024", "01-OCT-24", "October 1st 2024", "2024/10/01"),
        *(
            "2024-10-01 00:00:00 UTC",
            "Tue Oct 01 02:00:00 +0200 2024",
            "Tue, 01 Oct 2024 00:00 GMT",
        ),
    ],
)
def test_a_date_whose_order_is_plain(date):
    table = Table("t", {}, [1, 2], {"time": pa.chunked_array([[date, "2024-10-02"]])})
    assert read_times(table, None).tolist() == [1727740800, 1727740800 + 86400]


@pytest.mark.parametrize("blank", ["", "NA", "\\N"])
@pytest.mark.parametrize("form", ["{}", "{} Oct 2024"])
def test_rows_without_a_time_are_dropped_and_counted(frame, blank, form, caplog):
    frame["time"] = [blank, *(form.format(n % 28 + 1) for n in range(1, len(frame)))]
    with caplog.at_level(logging.INFO):
        data = load_data(frame, split="time")
    assert sum(map(len, data.splits.values())) == len(frame) - 1
    assert "Dropped rows without a time: 1." in caplog.text

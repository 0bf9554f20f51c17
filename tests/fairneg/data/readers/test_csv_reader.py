import csv
import io
import logging

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fairneg.data import load_data
from fairneg.data.readers.csv_reader import parse_delimited
from fairneg.data.readers.encoding import to_utf8
from fairneg.errors import InputError


def each_line(text, change):
    return "".join(change(line) + "\n" for line in text.splitlines())


def quoted(line, delimiter=","):
    return delimiter.join(f'"{field}"' for field in line.split(","))


FORMS = {
    "clean": lambda text: text,
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line feed": lambda text: text[:-1],
    "tabs": lambda text: text.replace(",", "\t"),
    "bars": lambda text: text.replace(",", "|"),
    "spaces": lambda text: each_line(text, lambda line: quoted(line, "  ")),
    "decimal commas": lambda text: each_line(text, lambda line: line.replace(",", ";") + ";3,5"),
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "title": lambda text: "User item group export\nMarch, 2024\n\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n,,\n  \n", 3),
    "trailing separators": lambda text: each_line(text, lambda line: line + ",,"),
    "some trailing separators": lambda text: text.replace("Fi\n", "Fi,\n"),
    "quoted": lambda text: each_line(text, quoted),
    "padded": lambda text: text.replace(",", " ,\u00a0"),
    "padded quotes": lambda text: each_line(text, lambda line: quoted(line, " , ")),
    "reordered": lambda text: each_line(text, lambda line: ",".join(line.split(",")[::-1])),
    "index column": lambda text: each_line(text, lambda line: "," + line),
    "notes of two lines": lambda text: each_line(text, lambda line: line + ',"a,\nb"'),
    "joined twice": lambda text: text + text,
    "usual names": lambda text: text.replace("user,item,group", "User ID,movieId,GENRE"),
    "group spelling": lambda text: text.replace("Sci-Fi", "sci-fi ", 2),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_data(form, text, rows, write, triples):
    data = load_data(write(FORMS[form](text)))
    assert triples(data) == set(rows)
    assert data.fingerprint == load_data(write(text, "clean.csv")).fingerprint


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("u,01", "expected 3 fields and found 2"),
        ("u,01,Comédie,x", "expected 3 fields and found 4"),
        (",01,Comédie", "the user id is missing"),
        ("u, ,Comédie", "the item id is missing"),
        ('u,01,"Comédie', "a double quote opens"),
        ("u,01,Sci-Fi", "item '01' is in 'Sci-Fi', but in 'Comédie' on line"),
        ("u,0\0,Sci-Fi", "this is not text"),
    ],
)
@pytest.mark.parametrize("gap", [0, 2])
def test_a_bad_row_is_refused_with_its_line(row, message, gap, text, write):
    lines = text.splitlines()
    lines[10:10] = [""] * gap + [row]
    with pytest.raises(InputError, match=f"data.csv, line {11 + gap}: {message}"):
        load_data(write("\n".join(lines)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n", "is empty"),
        ("user,item,group", "has no rows"),
        ("1,2,a\n1,3,b\n", "line 1: no user column .* add a header"),
        ("who;item;group\n1;2;a\n", "among 'who', 'item', 'group'. Name it with --user-col"),
        ("user,item\n1,2\n", "no group column .* --items"),
        ("user,item,genre,category\n1,2,a,b\n", "'genre' and 'category' .* --group-col"),
        (b"PK\x03\x04", "cannot be unpacked"),
    ],
)
def test_a_file_without_a_usable_table_is_refused(content, message, write):
    with pytest.raises(InputError, match=message):
        load_data(write(content))


def test_columns_can_be_named(text, rows, write, triples):
    path = write(text.replace("user,item,group", "Who,What,Shelf"))
    assert triples(load_data(path, user_col="who", item_col="What", group_col="Shelf")) == set(rows)
    with pytest.raises(InputError, match="Did you mean 'Shelf'"):
        load_data(path, user_col="who", item_col="What", group_col="Shelv")


def test_a_guessed_code_page_is_logged_and_can_be_overridden(text, write, caplog):
    path = write(text.replace("Comédie", "Драма").replace("ë", "e").encode("cp1251"))
    assert "Драма" in load_data(path, encoding="cp1251").group_names
    assert "--encoding" not in caplog.text
    load_data(path)
    assert "read as Windows-1252: line 3" in caplog.text


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page(text, write):
    with pytest.raises(InputError, match="line 50: this is not UTF-8"):
        load_data(write(text.encode() + b"Zo\xeb,02,Sci-Fi\n"))


def test_spellings_of_a_group_are_merged_with_a_warning(text, write, caplog):
    text = text.replace("Sci-Fi", "kids\u2019", 1).replace("Sci-Fi", "Kids'")
    assert load_data(write(text)).group_names == ("Comédie", "Kids'")
    assert "Merged the group" in caplog.text


def test_what_is_read_and_dropped_is_logged(text, write, caplog):
    caplog.set_level(logging.INFO)
    load_data(write("Export\n" + text + "\n7,01,Comédie\n7,x,\n7,y,A|B\n"))
    for message in (
        "Read 51 rows",
        "lines above the header: 1",
        "empty rows: 1",
        "repeated rows: 1",
        "without a group: 1 (such as 'x')",
        "in several groups: 1 (such as 'y')",
    ):
        assert message in caplog.text


ids = st.text("ab07é,;\t|\" '.", min_size=1, max_size=5).map(str.strip).filter(bool)


@given(
    st.lists(st.tuples(ids, ids), min_size=1, max_size=12),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_what_the_csv_module_writes_is_read_back(pairs, delimiter, quoting, line_end, encoding):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, quoting=quoting, lineterminator=line_end)
    writer.writerows([("user", "item"), *pairs])
    text = to_utf8(out.getvalue().encode(encoding), "file")
    table = parse_delimited(text, "file", {"user": None, "item": None})
    assert [(table["user"][row], table["item"][row]) for row in range(len(table.lines))] == pairs


@pytest.mark.parametrize("look_alike", ["7.0", "ZOË", "a\u00a0b"])
def test_ids_that_look_alike_stay_distinct_with_a_warning(look_alike, text, write, caplog):
    load_data(write(text))
    assert "look alike but are treated as distinct" not in caplog.text
    assert look_alike in load_data(write(f"{text}{look_alike},00,Sci-Fi\n")).user_ids
    assert "look alike but are treated as distinct" in caplog.text

"""A message names a flag on the command line, and a keyword in Python."""

import ast
import re
from pathlib import Path

import pytest

from fairneg import InputError, load_data
from fairneg.errors import argument, listed, naming_flags

ROOT = Path(__file__).parents[1]
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]+")
# A whole command, which a Python caller can type too.
COMMAND = re.compile(r"\b(fairneg|ray|mlflow|pip) [a-z]")


def flags_in_messages(source):
    """Return the flags in the text of functions that raise, log or return a sentence."""
    tree, found = ast.parse(source), []
    inner = {id(v) for n in ast.walk(tree) if isinstance(n, ast.JoinedStr) for v in n.values}
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr | ast.Constant) and id(node) not in inner | docstrings:
            parts = [each.value for each in ast.walk(node) if isinstance(each, ast.Constant)]
            text = "".join(part for part in parts if isinstance(part, str))
            is_sentence = re.search(r"[A-Za-z]{2,}[ ,.] ?[a-z]{2,} ", FLAG.sub("", text) + " ")
            if is_sentence and not COMMAND.search(text):
                found += [(node.lineno, flag) for flag in FLAG.findall(text)]
    return found


def test_the_scan_finds_a_flag_in_a_message_only():
    source = '''"""Use --dry-run to see it."""
raise InputError(f"{path} is in use. Choose another --out.")
fix = "Name it with --user-col"
run(["server", "--port", port], "Run `ray start --head` on the first node.")
'''
    assert sorted(flags_in_messages(source)) == [(2, "--out"), (3, "--user-col")]


@pytest.mark.parametrize("package", ["fairneg", "search_spaces", "analysis", "sweeps"])
def test_only_the_command_line_names_flags(package):
    files = (f for f in (ROOT / package).rglob("*.py") if not f.is_relative_to(ROOT / "sweeps/cli"))
    found = [
        f"{file.relative_to(ROOT)}:{line} {flag}"
        for file in files
        for line, flag in flags_in_messages(file.read_text())
    ]
    assert not found, "Name these with fairneg.errors.argument:\n" + "\n".join(found)


def test_one_error_is_worded_for_each_caller():
    with pytest.raises(InputError, match="`time_col` has no effect without `split='time'`"):
        load_data("demo", time_col="t")
    with naming_flags():
        with pytest.raises(InputError, match="--time-col has no effect without --split time"):
            load_data("demo", time_col="t")
        assert argument("missing_values", ["-", "?"]) == "--missing-values='-,?'"


def test_a_long_list_of_names_is_cut():
    assert listed("abc", 2) == "'a', 'b', and 1 more"

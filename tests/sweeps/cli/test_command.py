import pytest
import typer
from typer.testing import CliRunner

from fairneg import InputError
from sweeps.cli import app
from sweeps.cli.command import Command


def commands(group):
    for command in group.commands.values():
        yield from commands(command) if hasattr(command, "commands") else [command]


def test_every_command_refuses_repeats_and_has_sections():
    assert {type(command) for command in commands(typer.main.get_command(app))} == {Command}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data describe demo --item-col a --item-col=b", "--item-col .* 'a' and 'b'. Keep one"),
        ("data describe demo --groups a --groups b", "with commas"),
        ("recommend model -k 5 -k7", "'5' and '7'"),
        ("sweep --out a --set x=1 --set y=2 --out b", "--out takes one value"),
    ],
)
def test_two_values_for_one_option_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(app, arguments, catch_exceptions=False)


def test_the_same_value_twice_is_accepted():
    arguments = "data describe demo --json --json --split-seed 3 --split-seed 3"
    assert '"split_seed": 3' in CliRunner().invoke(app, arguments).stdout


@pytest.mark.parametrize("command", ["sweep", "train", "init", "data prepare", "data describe"])
def test_help_lists_the_common_data_flags_first(command):
    text = CliRunner().invoke(app, f"{command} --help").stdout
    places = ["Options:", " Data:\n", "--items FILE", "Filtering and", "--k-core N"]
    assert sorted(places, key=text.index) == places

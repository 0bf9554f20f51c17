"""What all commands have in common: help in titled sections, and no option that is overwritten."""

import copy
from collections import defaultdict
from typing import Any

from typer.core import TyperCommand, TyperOption

from fairneg.errors import InputError


class Command(TyperCommand):
    """A command that refuses two values for one option, and lists its options by panel."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Parse the arguments. Typer alone would keep the last value of a repeated option."""
        given = list(args)
        rest = super().parse_args(ctx, args)
        collector = copy.copy(self)
        collector.params = [copy.copy(param) for param in self.params]
        single = [
            param
            for param in collector.params
            if isinstance(param, TyperOption) and not (param.multiple or param.is_flag)
        ]
        for option in single:
            option.multiple = True
        values = collector.make_parser(ctx).parse_args(given)[0]
        for option in single:
            found = values.get(option.name or "")
            if isinstance(found, list) and len(distinct := list(dict.fromkeys(found))) > 1:
                flag = max(option.opts, key=len)
                is_list = option.metavar == "A,B"
                raise InputError(
                    f"{flag} takes one value, but was given {' and '.join(map(repr, distinct))}. "
                    + ("Give it once, with commas between the names." if is_list else "Keep one.")
                )
        return rest

    def format_options(self, ctx: Any, formatter: Any) -> None:
        """List the options under their `rich_help_panel`, without the slow import of rich."""
        arguments, panels = [], defaultdict[str, list[tuple[str, str]]](list)
        for param in self.get_params(ctx):
            if record := param.get_help_record(ctx):
                if param.param_type_name == "option":  # In an older Typer, --help is Click's own.
                    panels[getattr(param, "rich_help_panel", None) or ""].append(record)
                else:
                    arguments.append(record)
        if arguments:
            with formatter.section("Arguments"):
                formatter.write_dl(arguments)
        with formatter.section("Options"):
            formatter.write_dl(panels.pop(""))
            for title, records in panels.items():
                # Indented lines keep every flag in one section, for programs that read the help.
                formatter.write(f" \n {title}:\n")
                formatter.write_dl(records)

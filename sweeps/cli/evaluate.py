"""`fairneg evaluate`: the metrics of another system's lists."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sweeps.cli.data_options import SOURCES, with_data_options
from sweeps.cli.output import JsonFlag, print_json
from sweeps.cli.train import Everything, parse_config, print_result

_FILE_HELP = "Lists or scores, with the columns user, item, and rank or score; or a TREC run."
_SET_HELP = "A setting, such as ks=10, rerank=0.05 or score_col=NAME. Repeat for more."


@with_data_options
def evaluate(
    file: Annotated[Path, typer.Argument(metavar="FILE", help=_FILE_HELP)],
    data: Annotated[str, typer.Option("--data", metavar="DATA", help=SOURCES)],
    overrides: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET_HELP)
    ] = None,
    everything: Everything = False,
    as_json: JsonFlag = False,
    **data_options: Any,
) -> None:
    """Print the validation and test metrics of any system's lists."""
    import fairneg
    from fairneg.training.audit import audit_config

    config = parse_config(overrides or [], lambda settings: audit_config(str(file), settings))
    audit = fairneg.evaluate(file, fairneg.load_data(data, **data_options), config.model_dump())
    if as_json:
        return print_json(audit.to_dict() | {"model": None})
    order = "as given" if audit.found.order == "rows" else f"by {audit.found.order}"
    title = f"{file} on {audit.data.name}: {audit.found.rows:,} rows, ordered {order}"
    print_result(audit, title, everything)

"""The options that control how a data source is read, filtered and split."""

from collections.abc import Collection
from datetime import date
from numbers import Real
from pathlib import Path
from typing import Literal, Self

from pydantic import ConfigDict, Field, ValidationError, field_validator, model_validator

from fairneg.errors import InputError, argument, suggest
from fairneg.settings.config_errors import Settings, SettingValues, split_at_commas

NOTHING = "none"
PATHS = ("items", "valid", "test", "users", "targets")
# These apply to any source, after it has been split.
USER_GROUP_OPTIONS = ("users", "user_group_col", "users_columns")
_ITEM_GROUP_OPTIONS = (
    *("items", "groups", "group_col", "items_columns"),
    *("group_separator", "several_groups", "other_group", "max_groups"),
)


class DataOptions(Settings):
    """The options of `load_data`. An option left at None takes the source's default."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    items: Path | None = None
    """A file with an item column and a group column. It replaces the source's own groups."""

    groups: tuple[str, ...] | None = None
    """Keep the items of these groups, which may be of any attribute. Default: every group."""

    min_count: int | None = Field(default=None, ge=1)
    """Drop users, then items, with fewer interactions. Default: 6 for MovieLens, else 1."""

    split_seed: int | None = Field(default=None, ge=0, lt=2**63)
    """The seed of the split into training, validation and test. Default: 0."""

    user_col: str | None = None
    """The name of the user column. Default: one of the usual names."""

    item_col: str | None = None
    """The name of the item column. Default: one of the usual names."""

    group_col: str | tuple[str, ...] | None = None
    """The name of the group column, or one for each attribute. Default: one of the usual names."""

    encoding: str | None = None
    """The encoding of text files that are not Unicode. Default: Windows-1252."""

    columns: tuple[str, ...] | None = None
    """The names of the interactions' first columns, if they have no header or other names."""

    head_share: float | None = Field(default=None, gt=0, lt=1)
    """Group by popularity: this share of the most popular items is `head`, and the rest `tail`."""

    min_rating: float | None = None
    """Keep the rows with at least this rating. Default: every row."""

    rating_col: str | None = None
    """The name of the rating column. Default: one of the usual names."""

    k_core: int | None = Field(default=None, ge=1)
    """Keep the k-core: drop users and items with fewer than k interactions until all have k."""

    split: Literal["random", "time", "date"] | None = None
    """`time` holds out each user's latest rows, `date` all from one moment. Default: `random`."""

    time_col: str | None = None
    """The name of the time column. Default: one of the usual names."""

    time_format: str | None = None
    """The strptime format of the timestamps. Default: a number, or an unambiguous date."""

    valid: Path | None = None
    """Your own validation interactions. Default with `test`: a quarter of the training split."""

    test: Path | None = None
    """Your own test interactions. The source is then the training split."""

    users: Path | None = None
    """A file with a user column and a group column. It gives the users their groups."""

    user_group_col: str | None = None
    """The name of the group column in `users`. Default: one of the usual names."""

    items_columns: tuple[str, ...] | None = None
    """As `columns`, for the file of items."""

    users_columns: tuple[str, ...] | None = None
    """As `columns`, for the file of users."""

    group_separator: str | None = Field(default=None, min_length=1)
    """What joins an item's groups in one cell, or `none`. Default: `|`, or a detected mark."""

    several_groups: Literal["drop", "first", "rarest", "all"] | None = None
    """An item in several groups is dropped (the default), or gets the first, the rarest or all."""

    other_group: str | None = Field(default=None, pattern=r"\S")
    """The name of a group for the items that have none of the chosen groups. Default: drop them."""

    max_groups: int | None = Field(default=None, ge=2)
    """Pool the smallest groups as `other_group`, or as `Other`, so that this many remain."""

    missing_values: tuple[str, ...] | None = None
    """The texts that mean no group, or `none`. Default: `nan`, `N/A`, `null` and the like."""

    targets: Path | None = None
    """A file with a group column and a share column. Default: the shares of the catalogue."""

    valid_from: str | None = None
    """The date or number at which validation begins. Default: the latest quarter before test."""

    test_from: str | None = None
    """The date or number at which test begins. Default: the latest fifth of the rows."""

    weight_col: str | None = None
    """The name of a column with each row's weight, a number above 0. Default: no weights."""

    @model_validator(mode="after")
    def _check_combinations(self) -> Self:
        if self.rating_col is not None and self.min_rating is None:
            raise needs_option("rating_col", argument("min_rating"))
        for name in ("time_col", "time_format"):
            if getattr(self, name) is not None and not self.uses_times:
                raise needs_option(name, f"{argument('split', 'time')} or date")
        for name in ("valid_from", "test_from"):
            if getattr(self, name) is not None and self.split != "date":
                raise needs_option(name, argument("split", "date"))
        if self.groups is not None and len(self.groups) + bool(self.other_group) < 2:
            raise InputError(
                f"{argument('groups')} cannot be {','.join(self.groups)!r}: name at least two "
                f"groups, as in Sci-Fi,Horror, or one and {argument('other_group')}."
            )
        for name in _ITEM_GROUP_OPTIONS:
            if self.head_share and getattr(self, name):
                raise InputError(
                    f"{argument(name)} and {argument('head_share')} both set groups. Leave one out."
                )
        return self

    _lists = field_validator(
        "groups", "columns", "items_columns", "users_columns", "missing_values", mode="before"
    )(split_at_commas)

    @field_validator("valid_from", "test_from", mode="before")
    @classmethod
    def _as_text(cls, value: object) -> object:
        return str(value) if isinstance(value, date | Real) else value

    @field_validator("groups")
    @classmethod
    def _sorted(cls, value: tuple[str, ...] | None) -> tuple[str, ...] | None:
        return None if value is None else tuple(sorted(set(value)))

    @field_validator("group_col")
    @classmethod
    def _distinct(cls, value: str | tuple[str, ...] | None) -> str | tuple[str, ...] | None:
        names = tuple(dict.fromkeys([value] if isinstance(value, str) else value or ()))
        return names if len(names) > 1 else next(iter(names), None)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, value: str | None) -> str | None:
        try:
            "a".encode(value or "utf-8")
        except LookupError:
            raise ValueError("name an encoding such as cp1250, cp1251 or shift_jis") from None
        return value

    @property
    def uses_times(self) -> bool:
        """Whether the split needs the rows' times."""
        return self.split in ("time", "date")

    @property
    def given(self) -> SettingValues:
        """The options that are set, as JSON values."""
        return self.model_dump(mode="json", exclude_none=True)

    def require_only(self, allowed: Collection[str], source: str, fix: str) -> None:
        """Reject the options that would have no effect on a source.

        Args:
            allowed: The names of the options that apply to the source.
            source: The source, as the error message should name it.
            fix: The advice that ends the error message.

        Raises:
            InputError: If any other option is set.
        """
        allowed = (*allowed, *USER_GROUP_OPTIONS, "targets")
        if extra := [argument(name) for name in self.given if name not in allowed]:
            raise InputError(f"{', '.join(extra)} cannot apply to {source}. {fix}")


def needs_option(name: str, other: str) -> InputError:
    """Return the error for the option `name`, which has no effect without the argument `other`."""
    return InputError(f"{argument(name)} has no effect without {other}. Add that.")


def merge_options(options: DataOptions | None, fields: SettingValues) -> DataOptions:
    """Return `options` overridden by `fields`. Raise an `InputError` for an invalid field."""
    for name in fields:
        if name not in DataOptions.model_fields:
            raise InputError(
                f"Unknown data option {name!r}. {suggest(name, DataOptions.model_fields)}"
            )
    try:
        return DataOptions(**(options.given if options else {}) | fields)
    except ValidationError as error:
        first = error.errors()[0]
        if not first["loc"]:
            raise InputError(first["msg"].removeprefix("Value error, ")) from None
        name = str(first["loc"][0])
        reason = first["msg"].removeprefix("Value error, ").replace("Input should", "it must")
        raise InputError(f"{argument(name)} cannot be {fields[name]!r}: {reason}.") from None

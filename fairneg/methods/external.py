"""Another system's lists or scores, as a method that learns nothing."""

from pathlib import Path

import torch
from pydantic import ConfigDict, Field, field_validator

from fairneg.data import Dataset
from fairneg.data.lists.files import read_rows
from fairneg.data.lists.ordering import in_order
from fairneg.data.lists.outside_lists import MatchedLists, OutsideLists
from fairneg.data.lists.references import find_pinned, split_reference
from fairneg.data.options import merge_options
from fairneg.data.readers.archives import file_at
from fairneg.data.readers.detect import TableSource
from fairneg.errors import InputError, naming_settings
from fairneg.methods.base import MULTIPLY_ADDS
from fairneg.methods.closed_form import ClosedFormMethod
from fairneg.scorers.listed_scores import ListedScores
from fairneg.settings.config import TrainConfig
from fairneg.settings.config_errors import split_at_commas


class ExternalConfig(TrainConfig):
    """The settings of `external`."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    scores: str = Field(min_length=1)
    """A file of lists or scores. A sweep pins its content by adding `#` and a fingerprint."""
    user_col: str | None = None
    """The name of its user column, if that is no usual one."""
    item_col: str | None = None
    """The same for the item column."""
    rank_col: str | None = None
    """The same for the rank column, in which the lowest is best."""
    score_col: str | None = None
    """The same for the score column, in which the highest is best."""
    columns: tuple[str, ...] | None = None
    """The names of its first columns, if it has no header."""
    encoding: str | None = None
    """Its encoding, if that is not Unicode."""

    _columns = field_validator("columns", mode="before")(split_at_commas)

    @field_validator("scores", mode="before")
    @classmethod
    def _path_as_text(cls, value: object) -> object:
        return str(value) if isinstance(value, Path) else value

    def unused_settings(self) -> dict[str, str]:
        keys = (*ClosedFormMethod.unshared_settings, "max_disparity")
        return super().unused_settings() | dict.fromkeys(keys, "external only reads its file")

    @property
    def file(self) -> str:
        """`scores` without any fingerprint."""
        return split_reference(self.scores)[0]

    def read(self, source: TableSource) -> OutsideLists:
        """Read a file or a DataFrame, with these settings for its columns."""
        names = {role: getattr(self, f"{role}_col") for role in ("user", "item", "rank", "score")}
        with naming_settings():
            options = merge_options(None, {"columns": self.columns, "encoding": self.encoding})
            return in_order(read_rows(source, names, options))

    def lists(self) -> OutsideLists:
        """Return the lists that `scores` names."""
        file, fingerprint = split_reference(self.scores)
        lists = (fingerprint and find_pinned(fingerprint)) or self.read(
            file_at(Path(file).expanduser())
        )
        if fingerprint not in (None, lists.fingerprint):
            raise InputError(
                f"{file} has changed since it was pinned as #{fingerprint}. Restore it, or name it "
                "without that ending."
            )
        return lists


def listed_scores(lists: MatchedLists, n_items: int) -> ListedScores:
    """Return lists as a scorer."""
    arrays = map(torch.from_numpy, (lists.starts, lists.items, lists.scores))
    return ListedScores._make([*arrays, torch.tensor([n_items, n_items])])


class External(ClosedFormMethod):
    """Another system's lists or scores, read from a file. It lists no other item."""

    name = "external"
    is_baseline = True
    learns = False
    Config = ExternalConfig

    @classmethod
    def peak_bytes(cls, config: TrainConfig, data: Dataset) -> int:
        return 0  # The scores stay on the CPU.

    @classmethod
    def expected_seconds(cls, config: TrainConfig, data: Dataset) -> tuple[float, float]:
        return 0.1, 1e4 * max(config.ks) / MULTIPLY_ADDS

    def fit(self) -> ListedScores:
        matched = self.config.lists().matched(self.data, self.config.file)
        return listed_scores(matched, self.data.n_items)

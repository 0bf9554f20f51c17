"""A study of three small data sets of unequal size."""

from fairneg.data import generate, save_data
from tests.support.sweeps import write_spec

SIZES = {"small": 60, "the medium": 90, "large.v2": 150}
METHODS = {"uns": {}, "fairneg": {"beta": {"low": 0.1, "high": 0.9}}, "pop": {}}


def study_spec(folder, **changes):
    """Write the data sets and the study's spec, and return that file."""
    for seed, (name, users) in enumerate(SIZES.items()):
        save_data(
            generate(users=users, items=60, interactions=14 * users, seed=seed), folder / name
        )
    keys = {"data": {name: f"./{name}" for name in SIZES}, "methods": METHODS}
    return write_spec(folder / "study.yaml", **keys | changes)

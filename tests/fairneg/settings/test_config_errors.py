import pickle
from typing import Literal

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import Field

from fairneg.errors import suggest
from fairneg.settings.config_errors import SettingError, Settings, validate
from fairneg.training.resolve_config import config_class, resolve


class Inner(Settings):
    rate: float = Field(1, gt=0)
    cores: int | Literal["auto"] = "auto"
    prune: bool = True


class Outer(Settings):
    name: str
    inner: Inner | None = None


def test_good_values_pass():
    outer = validate(Outer, {"name": "a", "inner": {"rate": "1e-3", "prune": False}})
    assert outer.inner == Inner(rate=0.001, cores="auto", prune=False)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({}, "name: this key is required"),
        ({"nmae": "a"}, "nmae: unknown key. Did you mean 'name'"),
        ({"name": "a", "inner": {"rat": 1}}, "inner.rat: unknown key. Did you mean 'rate'"),
        ({"name": "a", "inner": {"zzz": 1}}, "inner.zzz: .* Choose from: cores, prune, rate"),
        ({"name": "a", "inner": {"rate": 0}}, "inner.rate: should be greater than 0, got 0"),
        ({"name": "a", "inner": {"rate": float("inf")}}, "inner.rate: should be a finite number"),
        ({"name": "a", "inner": {"rate": True}}, "inner.rate: should not be true or false"),
        ({"name": "a", "inner": {"cores": "all"}}, "inner.cores: .*integer.* or should be 'auto'"),
        ({"name": "a", "inner": 3}, "inner: should be a mapping"),
    ],
)
def test_an_error_names_the_path_of_its_key(values, message):
    with pytest.raises(SettingError, match=f"^{message}") as caught:
        validate(Outer, values)
    error = caught.value
    assert error.path == tuple(message.split(":")[0].split("."))
    copy = pickle.loads(pickle.dumps(error))  # As when a worker raises it.
    assert (copy.path, str(copy)) == (error.path, str(error))


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text("ab1, -", max_size=5)


@pytest.mark.parametrize("key", [*config_class({}).model_fields, "unknown", 3, None])
@given(value=scalars | st.lists(scalars, max_size=2) | st.dictionaries(st.just("a"), scalars))
def test_any_value_is_accepted_or_rejected_in_one_line(key, value):
    try:
        config = resolve({key: value})
    except SettingError as error:
        assert error.path == (str(key),)
        assert "\n" not in str(error)
    else:
        assert resolve(config.model_dump(mode="json")) == config


def test_suggestions():
    assert suggest("HOROR", ["Horror", "Sci-Fi"]) == "Did you mean 'Horror'?"
    assert suggest("zzz", "cba", limit=2) == "Choose from: a, b, and 1 more."

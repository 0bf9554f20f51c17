import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from fairneg.errors import InputError
from search_spaces import load_spec, parse_overrides, yaml_text


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1e-4", 0.0001),
        ("1E3", 1000.0),
        (".5", 0.5),
        ("-3", -3),
        ("1_000", 1000),
        ("010", "010"),
        ("no", "no"),
        ("true", True),
        ("null", None),
        ("12:30", "12:30"),
        ("2024-01-02", "2024-01-02"),
        ("a=b #1: c.csv", "a=b #1: c.csv"),
        ("'1e-4'", "1e-4"),
        ("[1e-4, on]", [0.0001, "on"]),
        ("{low: 1e-3, log: true}", {"low": 0.001, "log": True}),
    ],
)
def test_values(text, value):
    assert repr(parse_overrides([f"a.b={text}"])) == repr({"a.b": value})


@pytest.mark.parametrize("text", ["dim", "=3", "a..b=1", "a=[1,", "a={low:1}", "a={b: 1, b: 2}"])
def test_a_malformed_override_is_named(text):
    with pytest.raises(InputError) as error:
        parse_overrides([text])
    assert str(error.value).startswith(f"`overrides={[text]}`: ")


SCALARS = st.none() | st.booleans() | st.integers() | st.floats(-1e30, 1e30) | st.text()


@given(st.lists(SCALARS))
@example(["1e-4", "no", "NULL", "", "a,\xa0b ", "x\ty", "007", 1e-5])
def test_dumped_values_read_back(values):
    assert repr(yaml_text.parse(yaml_text.dump({"key": values}))[0]) == repr({"key": values})


def test_fixing_and_searching_replace_each_other():
    spec = load_spec("paper", ["base.dim=16", "space.epochs=[1, 2]"])
    assert spec.base == {"backbone": "mf", "dim": 16}
    assert spec.space == {"l2": [0.01, 0.05, 0.1, 0.5], "epochs": [1, 2]}


def test_a_blank_removes_a_setting():
    spec = load_spec("paper", ["base.dim=", "base.epochs="])
    assert (spec.base, list(spec.space)) == ({"backbone": "mf"}, ["l2"])


def test_a_mapping_replaces_and_a_dotted_key_edits():
    spec = load_spec("paper", ["methods={uns: {}}", "methods.fairneg={}", "space.dim.high=40"])
    assert list(spec.methods) == ["uns", "fairneg"]
    assert spec.space["dim"] == {"low": 10, "high": 40, "step": 10}
    assert load_spec("paper", ["space={}"]).space == {}


def test_a_label_may_hold_dots():
    spec = load_spec({"methods": {"v1.5": {"method": "fairneg"}}}, ["methods.v1.5.beta=0.5"])
    assert spec.methods == {"v1.5": {"method": "fairneg", "beta": 0.5}}


def test_an_override_shadowed_by_a_method_entry_warns(monkeypatch):
    warnings = []
    monkeypatch.setattr("search_spaces.loading.log.warning", lambda f, *a: warnings.append(f % a))
    load_spec("paper", ["base.beta=0.5", "base.dim=8"])
    assert len(warnings) == 1
    assert "methods.fairneg.beta" in warnings[0]

from hypothesis import example, given
from hypothesis import strategies as st
from mlflow.utils.validation import _validate_metric_name

from analysis.tracking.metric_keys import decode_key, encode_key


@given(st.text(min_size=1, max_size=20) | st.text("_x2f/. '", min_size=1, max_size=20))
@example("..")
@example("_x27_")
def test_any_group_name_is_valid_in_mlflow_and_round_trips(group):
    key = encode_key(f"p/{group}")
    _validate_metric_name(key)
    assert decode_key(key) == f"p/{group}"


def test_long_names_stay_distinct():
    a, b = (encode_key("p/" + "é!" * 200 + end) for end in "ab")
    _validate_metric_name(a)
    assert a != b

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from mlflow.utils.validation import _validate_metric_name

from analysis.tracking.credentials import redact, scrub
from analysis.tracking.metric_keys import decode_key, encode_key


@given(st.text(min_size=1, max_size=20) | st.text("_x2f/. '", min_size=1, max_size=20))
@example("..")
@example("_x27_")
def test_any_group_name_suits_mlflow_and_comes_back(group):
    key = encode_key(f"p/{group}")
    _validate_metric_name(key)
    assert decode_key(key) == f"p/{group}"


def test_long_names_stay_distinct():
    a, b = (encode_key("p/" + "é!" * 200 + end) for end in "ab")
    _validate_metric_name(a)
    assert a != b


@given(st.text("XYZ@:/?#%[", max_size=12))
def test_a_password_is_dropped_whatever_it_holds(tail):
    uri = f"postgresql://me:SECRET{tail}@db.invalid:5432/runs?sslmode=require"
    assert redact(uri) == "postgresql://db.invalid:5432/runs?sslmode=require"
    assert "SECRET" not in scrub(f"{uri} refused SECRET{tail}", uri)


@pytest.mark.parametrize(
    ("uri", "shown"),
    [
        ("https://a.invalid/x?token=SECRET&page=2", "https://a.invalid/x?page=2"),
        ("https://a.invalid?token=SECRET", "https://a.invalid"),
        ("sqlite:////home/me@work/a.db", "sqlite:////home/me@work/a.db"),
        ("http://me:SECRET@[oops", "http://[oops"),
        ("trials=3", "trials=3"),
        ("https://a.invalid/x?user=me@b.org&token=SECRET", "https://a.invalid/x"),
        ("https://a.invalid/x?token=a@SECRET&page=2", "https://a.invalid/x?page=2"),
        ("https://me:SECRET@a.invalid:80?token=a@SECRET", "https://a.invalid:80"),
        ("postgresql://me:a?b=SECRET@db.invalid/x", "postgresql://db.invalid/x"),
        ("postgresql:///x?host=/run&password=a@SECRET", "postgresql:///x?host=/run"),
        ("mssql:///?odbc_connect=UID%3Dme%3BPWD%3DSECRET", "mssql:///"),
        ("--storage=postgresql://me:SECRET@db.invalid/x", "--storage=postgresql://db.invalid/x"),
        ("--storage=sqlite:///me@work.db", "--storage=sqlite:///me@work.db"),
        ("--set=storage_path=s3://id:a/SECRET@b/c", "--set=storage_path=s3://b/c"),
        ("storage_path=file:///home/me@work", "storage_path=file:///home/me@work"),
    ],
)
def test_redact(uri, shown):
    assert redact(uri) == redact(shown) == shown
    assert "SECRET" not in scrub(f"Cannot reach {uri}.", uri)

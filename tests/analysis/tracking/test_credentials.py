import pytest
from hypothesis import given
from hypothesis import strategies as st

from analysis.tracking.credentials import redact, scrub


@given(st.text("XYZ@:/?#%[", max_size=12))
def test_a_password_is_removed_whatever_characters_it_contains(tail):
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

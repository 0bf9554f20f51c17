import pytest

from fairneg.errors import naming_flags


@pytest.fixture
def rows():
    """Eight users with six of nine items each; type inference would corrupt these ids."""
    users = ["007", "7", "NA", "null", "Zoë", "1234567890123456789", "1234567890123456788", "a b"]
    items = [(f"0{n}", "Comédie" if n % 2 else "Sci-Fi") for n in range(9)]
    return [(user, *items[(at + n) % 9]) for at, user in enumerate(users) for n in range(6)]


@pytest.fixture
def text(rows):
    return "user,item,group\n" + "".join(",".join(row) + "\n" for row in rows)


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="session")
def triples():
    """A function that returns the (user, item, group) triples of a data set or of some splits."""

    def triples(data, *names):
        return {
            (data.user_ids[user], data.item_ids[item], data.group_names[data.item_groups[item]])
            for name in names or data.splits
            for user, item in zip(data.splits[name].users, data.splits[name].items, strict=True)
        }

    return triples


@pytest.fixture(autouse=True)
def messages_of_the_command_line():
    with naming_flags():
        yield

"""A spec whose `data` names several data sets."""

import pytest

from fairneg import InputError
from search_spaces import dump_spec, load_spec

STUDY = """\
trials: 7
prepare: {min_count: 3, split_seed: 1}
methods: [uns, ease]
data:
  films: ml1m-2
  v1.2 shop:
    data: shop.csv
    prepare: {min_count: 5, items: items.csv}
    methods: [pop]
  demo:
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.yaml").write_text(STUDY)
    return tmp_path / "study.yaml"


def test_an_entry_adds_to_prepare_and_replaces_other_keys(study, tmp_path):
    films, shop, demo = (load_spec(study, data_set=name) for name in load_spec(study).data)
    assert (films.data, demo.data, shop.data) == ("ml1m-2", "demo", str(tmp_path / "shop.csv"))
    assert (films.prepare.min_count, list(films.methods)) == (3, ["uns", "ease"])
    assert (shop.prepare.min_count, shop.prepare.split_seed, shop.trials) == (5, 1, 7)
    assert (str(shop.prepare.items), list(shop.methods)) == (str(tmp_path / "items.csv"), ["pop"])
    (tmp_path / "again.yaml").write_text(dump_spec(load_spec(study)))
    assert load_spec(tmp_path / "again.yaml", data_set="v1.2 shop") == shop


def test_a_flag_changes_every_data_set_or_the_one_that_it_names(study):
    flags = ["prepare.min_count=9", "data.v1.2 shop.trials=2", "data.films.seeds=4", "data.x=demo"]
    specs = {name: load_spec(study, flags, data_set=name) for name in load_spec(study, flags).data}
    assert [each.prepare.min_count for each in specs.values()] == [9] * 4
    assert [(s.trials, s.seeds) for s in specs.values()] == [(7, 4), (2, 2), (7, 2), (7, 2)]
    assert specs["films"].data == "ml1m-2" and load_spec(study, data="demo").data == "demo"


def test_a_list_is_named_after_its_files():
    assert list(load_spec(data=["ml1m-2", "in/shop's.csv"]).data) == ["ml1m-2", "shop_s"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("min_count: 5", "min_cont: 5", "line 8: .*min_count"),
        ("[pop]", "[popp]", "line 9: .*'pop'"),
        ("films:", "../films:", "line 5: .*up to 60 letters"),
        ("films:", "it's:", "line 5: .*up to 60 letters"),
        ("films:", "Report:", "line 5: .*has that name already"),
        ("films:", "DEMO:", "line 10: .*has that name already"),
        ("ml1m-2", "[a, b]", "line 5: .*cannot hold another"),
    ],
)
def test_an_error_names_its_line(study, old, new, words):
    study.write_text(STUDY.replace(old, new))
    with pytest.raises(InputError, match=words):
        load_spec(study)


@pytest.mark.parametrize("data", [{}, [], ["a/x.csv", "b/x.csv"]])
def test_data_sets_need_names(data):
    with pytest.raises(InputError, match=r"(?i)name (at least one|each) data set"):
        load_spec({"data": data})

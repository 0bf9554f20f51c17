"""What users do to a sweep's experiment in MLflow harms no command."""

import shutil

import pytest

from analysis import load_runs, read_front
from analysis.tracking.client import all_runs, connect
from analysis.tracking.experiment import find_experiment, require_run
from analysis.tracking.sweep_format import SWEEP_FORMAT, manifest_tags
from analysis.tracking.uris import local_uri
from fairneg.errors import FairNegError
from tests.support.sweeps import build_sweep, tiny_data

SPEC = {"trials": 1, "seeds": 1, "confirm_seeds": 1, "methods": ["uns"], "rerank_bounds": [0.1]}
OWN = "1"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("experiment")
    return build_sweep(folder / "études", tiny_data(folder / "data"), **SPEC)


@pytest.fixture
def sweep(original, tmp_path):
    folder = shutil.copytree(original, tmp_path / "sweep")
    return folder, connect(local_uri(folder)), SWEEP_FORMAT.read(folder)["name"]


def resume(folder, **changes):
    build_sweep(folder, folder / "data", **SPEC | changes)


def run_ids(client, experiment=OWN):
    return {run.info.run_name: run.info.run_id for run in all_runs(client, experiment)}


@pytest.mark.parametrize("usurper", [None, {}, manifest_tags({"name": "another sweep"})])
def test_a_renamed_experiment_is_read_and_resumed_whoever_has_its_name(sweep, usurper):
    folder, client, name = sweep
    before = run_ids(client)
    client.rename_experiment(OWN, "autumn study")
    others = [] if usurper is None else [client.create_experiment(name, tags=usurper)]
    assert require_run(client, name, ["absent", "uns-000@0.1"]) == before["uns-000@0.1"]
    assert set(load_runs(folder)["run_id"]) == {v for k, v in before.items() if " " in k}
    for known_as in (name, "autumn study"):
        assert read_front(known_as, local_uri(folder)) == read_front(folder)
    resume(folder, trials=2)
    assert {each.experiment_id for each in client.search_experiments()} == {"0", OWN, *others}
    assert run_ids(client).items() > before.items()
    assert client.get_experiment(OWN).name == "autumn study"
    assert not any(run_ids(client, other) for other in others)


def test_a_deleted_experiment_changes_no_result_and_a_resume_restores_it(sweep):
    folder, client, name = sweep
    before, front = run_ids(client), read_front(folder)
    client.rename_experiment(OWN, "old")
    client.delete_experiment(OWN)
    assert read_front(folder) == front
    with pytest.raises(FairNegError, match="was deleted. `fairneg ui`"):
        read_front(name, local_uri(folder))
    resume(folder)
    assert run_ids(client) == before


def test_a_sweep_whose_name_is_taken_in_a_new_store_gets_its_own_experiment(sweep):
    folder, client, name = sweep
    before = run_ids(client)
    (folder / "mlflow.db").unlink()
    client = connect(local_uri(folder))
    other = client.create_experiment(name)
    resume(folder)
    own = find_experiment(client, name)
    assert own.name == f"{name} (2)" and not run_ids(client, other)
    assert run_ids(client, own.experiment_id).keys() == before.keys()


def test_of_the_two_experiments_that_an_earlier_release_made_the_newer_counts(sweep):
    _, client, name = sweep
    client.rename_experiment(OWN, "autumn study")
    second = client.create_experiment(name, tags=client.get_experiment(OWN).tags)
    assert find_experiment(client, name).experiment_id == second
    client.rename_experiment(second, "winter study")
    assert find_experiment(client, name).experiment_id == second
    client.delete_experiment(second)
    assert find_experiment(client, name).experiment_id == OWN


def test_deleted_runs_are_written_again_and_the_others_link_to_them(sweep):
    folder, client, name = sweep
    before = run_ids(client)
    for run in ("uns-000", "uns-000@0.1", "uns-000 search 0"):
        client.delete_run(before[run])
    with pytest.raises(FairNegError, match="lacks the run of uns-000"):
        require_run(client, name, ["uns-000"])
    resume(folder)
    after = run_ids(client)
    assert after.keys() == before.keys()
    for run in load_runs(name, local_uri(folder)).itertuples():
        assert run.parent_run_id == after[run.config]
        assert run.trained_run_id == after[f"uns-000 {run.stage} {run.seed}"]
    assert read_front(name, local_uri(folder)) == read_front(folder)

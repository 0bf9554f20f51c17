"""A sweep that an earlier release began resumes, though its files are now read differently."""

import json
import os
from dataclasses import replace

import pandas as pd
import pytest

from fairneg import InputError
from fairneg.data import load_data
from sweeps.plan import plan_sweep
from sweeps.state import folder as sweep_folder
from tests.support.sweeps import TINY_SPEC

ROWS = pd.DataFrame(
    [(f"u{u}", f"i{i}") for u in range(80) for i in range(u % 9, 30, 2)], columns=["user", "item"]
)


def write(file, groups):
    ROWS.assign(group=[groups[int(item[1:]) % 3] for item in ROWS["item"]]).to_csv(file)
    return file


def begin(out, data, is_earlier=True):
    """Store a sweep on `data`, without what the earlier releases did not record."""
    data = replace(data, origin={k: v for k, v in data.origin.items() if k != "missing_values"})
    plan = plan_sweep(TINY_SPEC, data=data, out=out)
    manifest = sweep_folder.new_manifest(out, plan.spec, plan.arms, data)
    sweep_folder.create(out, manifest, data)
    if is_earlier:
        stored = json.loads((file := out / "data" / "manifest.json").read_text())
        kept = stored.keys() - {"reading", "min_group_users"}
        file.write_text(json.dumps({key: stored[key] for key in kept}))
    return data


@pytest.mark.parametrize("groups", [("A", "B", "nan"), ("A", "None", "nan")])
def test_it_goes_on_with_its_own_copy_and_says_so(tmp_path, caplog, groups):
    file, out = write(tmp_path / "clicks.csv", groups), tmp_path / "out"
    old = begin(out, load_data(file, missing_values="none"))
    os.utime(file, (2**32, 2**32))
    plan = plan_sweep(TINY_SPEC, data=file, out=out)
    assert plan.manifest and plan.data.fingerprint == old.fingerprint
    assert "goes on with its own copy" in caplog.text
    with pytest.raises(InputError):
        plan_sweep(TINY_SPEC, data=file, out=out, overrides=["prepare.split_seed=1"])


@pytest.mark.parametrize("is_earlier", [True, False])
def test_other_data_is_still_refused(tmp_path, is_earlier):
    file, out = write(tmp_path / "clicks.csv", "ABC"), tmp_path / "out"
    old = begin(out, load_data(file), is_earlier)
    os.utime(write(file, "ABB"), (2**32, 2**32) if is_earlier else (0, 0))
    with pytest.raises(InputError, match="holds a different sweep"):
        plan_sweep(TINY_SPEC, data=file, out=out)
    if is_earlier:  # A file that is older than the sweep can only have been read differently.
        os.utime(file, (0, 0))
        assert plan_sweep(TINY_SPEC, data=file, out=out).data.fingerprint == old.fingerprint


def test_its_new_runs_measure_the_same_user_groups_as_its_old_ones(tmp_path, caplog):
    users = pd.DataFrame({"user": ROWS["user"].unique(), "group": ["F", "M"] * 39 + ["X"] * 2})
    data = begin(tmp_path / "out", load_data(write(tmp_path / "a.csv", "ABC"), users=users))
    assert plan_sweep(TINY_SPEC, data=data, out=tmp_path / "new").data.small_user_groups == ["X"]
    assert plan_sweep(TINY_SPEC, data=data, out=tmp_path / "out").data.small_user_groups == []
    assert "'X' count in user_gap and intersection_disp after all" in caplog.text

"""Classes of a script or a notebook in a sweep's plan."""

import sys
from types import ModuleType

import pandas as pd
import pytest

from fairneg import InputError, load_data, plugins, train
from fairneg.methods.fairneg import FairNeg
from sweeps import plan_sweep

CELLS = [
    """
import optuna
import torch.nn.functional
from pydantic import Field
from fairneg import Metric
from fairneg.backbones.mf import *
from fairneg.methods.fairneg import FairNeg
SCALE, unrelated = {"by": 1}, object()
SCALE["by"] = 3
def gap(batch):
    return SCALE["by"] * (batch.negative_scores - batch.positive_scores)
class Settings(FairNeg.Config):
    margin: float = Field(1.0, gt=0)
""",
    """
if __name__ == "__main__":
    class Hinge(FairNeg):
        Config = Settings
        def loss(self, batch):
            return torch.nn.functional.relu(self.config.margin + gap(batch)).mean()
class First(Metric):
    name = "first"
    def per_user(self, lists):
        return lists.hits[:, 0]
class Sampler(optuna.samplers.RandomSampler):
    pass
import fairneg.backbones.registry as registry
class Plain(registry.find_backbone("mf")):
    pass
""",
]
BASE = {"epochs": 2, "dim": 8, "ks": [5]}


@pytest.fixture(params=["script", "notebook"])
def run(request, tmp_path, monkeypatch):
    """Return a function that runs more code as `__main__`, and returns that module."""
    main, cells = ModuleType("__main__"), []
    monkeypatch.setitem(sys.modules, "__main__", main)
    monkeypatch.setattr(plugins, "_sources", {})
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "script.py"
    vars(main).update({"__file__": str(script)} if request.param == "script" else {"_ih": cells})

    def run(*texts):
        cells.extend(texts)
        script.write_text("".join(cells))
        for text in texts:
            exec(text, vars(main))
        return main

    run(*CELLS)
    return run


def plan(data="demo", **spec):
    return plan_sweep({"objectives": ["ndcg_at_5"], "base": BASE} | spec, data=data, out="out")


def test_the_sent_source_trains_as_the_classes_do(run):
    main = run()
    planned = plan(
        methods={
            main.Hinge: {},
            FairNeg: {"backbone": main.Plain},
            "b": {"method": "__main__:Hinge"},
        },
        metrics=[main.First],
        search={"sampler": main.Sampler},
    )
    assert [arm.label for arm in planned.arms] == ["inline:Hinge", "fairneg", "b"]
    assert planned.spec.search.sampler == "inline:Sampler"
    assert planned.arms[1].fixed["backbone"] == "inline:Plain"
    assert "unrelated" not in planned.sources["inline"]
    live, sent = (
        train(planned.data, BASE | {"method": f"{m}:Hinge", "metrics": f"{m}:First"}).valid
        for m in ("__main__", "inline")
    )
    assert live == sent and sent["first_at_5"] > 0


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("SCALE = torch.ones(1)\n", r"gap uses `SCALE` \(Tensor\)"),
        ("gap = lambda batch: 0\n", "gap is not what its source gives"),
        ("Hinge.is_baseline = True\n", "Hinge is not what its source gives"),
        ("Hinge = type('Hinge', (FairNeg,), {'__module__': __name__})\n", "Hinge is not what"),
        ("def gap(batch):\n    import beside\n", "your module beside"),
        ("del Settings\n", "cannot be rebuilt .*Settings"),
    ],
)
def test_what_cannot_be_sent_is_refused(run, tmp_path, monkeypatch, change, words):
    (tmp_path / "beside.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=words):
        plan(methods=[run(change).Hinge])


def test_a_class_that_has_no_name_of_its_own_is_refused(run):
    earlier = run().Hinge
    run(CELLS[1])
    with pytest.raises(InputError, match="pass its latest definition"):
        plan(methods=[earlier])
    with pytest.raises(InputError, match="Hing"):
        plan(methods=["__main__:Hing"])


def test_a_spec_holds_dataframes(tmp_path):
    rows = pd.DataFrame([(u, (u + i) % 30) for u in range(60) for i in range(9)])
    rows.columns = ["user", "item"]
    tables = {
        "items": pd.DataFrame({"item": range(30), "group": ["a", "b"] * 15}),
        "users": pd.DataFrame({"user": range(60), "gender": ["f", "m"] * 30}),
    }
    spec = {"data": rows, "prepare": tables | {"split_seed": 3}, "objectives": ["ndcg_at_5"]}
    data = plan_sweep(spec, out=tmp_path / "out").data
    assert data.fingerprint == load_data(rows, split_seed=3, **tables).fingerprint
    assert (data.group_names, data.user_group_names) == (("a", "b"), ("f", "m"))

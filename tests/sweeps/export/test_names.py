"""The names that an export gives to MLflow, against MLflow's own validators."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.utils.models import _parse_model_uri
from mlflow.utils.validation import _validate_logged_model_name, _validate_model_name

from fairneg import InputError
from sweeps.export.mlflow_model import logged_model_name, require_model_name

NAMES = st.text(st.sampled_from("a1é .%/:@?#'\"\\\t\n-"), max_size=4) | st.text()


@settings(max_examples=300)
@given(NAMES)
@example("ease-000@0.08")
@example("x" * 600)
def test_any_config_id_gives_a_name_that_mlflow_logs(config):
    _validate_logged_model_name(name := logged_model_name(config))
    assert len(name) <= 500


@settings(max_examples=500)
@given(NAMES)
@example(".")
@example("..a")
def test_a_name_that_mlflow_refuses_or_cannot_find_is_refused_first(name):
    try:
        _validate_model_name(name)
        if _parse_model_uri(f"models:/{name}/1")[1:3] == (name, "1"):
            return
    except MlflowException:
        pass
    with pytest.raises(InputError, match="`register` cannot be"):
        require_model_name(name)


@pytest.mark.parametrize("name", ["films", "shop v1.2", ".hidden", "a..b", "100%", "映画\u3000A"])
def test_other_names_may_be_registered(name):
    _validate_model_name(name)
    assert require_model_name(name) is None

"""Keep an Optuna study per method in a database, for Optuna's own plots and dashboard."""

from functools import partial

import optuna

from analysis.tracking.records import ConfigRecord
from sweeps.search.proposer import Observation, Proposer
from sweeps.tracking.uris import open_storage


class OptunaWriter:
    """Adds each config to its method's study once, when it has ended."""

    def __init__(self, uri: str, sweep: str, proposers: dict[str, Proposer]) -> None:
        self.uri, self.sweep, self.proposers = uri, sweep, proposers
        self.studies: dict[str, optuna.Study] = {}
        self.stored: set[str] = set()
        self.storage: optuna.storages.RDBStorage | None = None

    def open(self) -> None:
        """Find or create the studies, and index their trials. Call it again after an error."""
        self.close()
        storage = self.storage = open_storage(self.uri)
        self.stored = set()
        for label, proposer in self.proposers.items():
            name = f"{self.sweep}/{label}"
            find_or_create = partial(
                optuna.create_study,
                storage=storage,
                study_name=name,
                directions=proposer.directions,
                load_if_exists=True,
            )
            self.studies[label] = find_or_create()
            trials = self.studies[label].get_trials(deepcopy=False)
            if any(trial.distributions != proposer.distributions for trial in trials):
                # The space was widened, and Optuna refuses to change a choice. All is sent again.
                optuna.delete_study(study_name=name, storage=storage)
                self.studies[label], trials = find_or_create(), []
            self.stored |= {trial.user_attrs.get("config", "") for trial in trials}

    def close(self) -> None:
        """Release the database connections, since a server allows only a limited number."""
        if self.storage is not None:
            self.storage.engine.dispose()

    def write_config(self, config: ConfigRecord, observation: Observation) -> None:
        """Add an ended config as a trial, unless the study already has it."""
        if config.id not in self.stored:
            attributes: dict[str, object] = {"config": config.id, "settings": config.settings}
            self.studies[config.label].add_trial(
                self.proposers[config.label].as_trial(observation, attributes)
            )
            self.stored.add(config.id)

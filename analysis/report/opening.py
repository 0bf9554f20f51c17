"""The page's first screen, and the terms that the rest of it uses."""

from dataclasses import dataclass

from analysis.report import answers, commands, descriptions, meanings, words
from analysis.report.findings import Findings, verdict_keys
from analysis.summaries import REFERENCE, distinct, is_point
from fairneg.metrics import metric_name
from fairneg.reranking.policies import FLOOR


@dataclass(frozen=True)
class Card:
    """One metric of the pick: its value, its change from each reference, and its definition."""

    title: str
    value: str
    changes: list[tuple[answers.Change, str]]
    definition: str


class Opening:
    """What was picked, what it costs and gains, and what to run next. It needs a pick."""

    def __init__(self, findings: Findings) -> None:
        self.findings, self.pick = findings, findings.pick
        self.goal = meanings.goal(findings.objectives, findings.data)
        self.what_it_is, self.caveats = answers.what_it_is(self.pick), answers.caveats(self.pick)
        self.command = commands.export(findings, self.pick)
        self.where_to_run = commands.where_to_run(findings)
        self.why = answers.why(self.pick)
        noise = answers.noise_note(self.pick, findings.objectives)
        self.basis = f"The values above are {answers.basis(findings)}. {noise}"
        names = meanings.reference_names(self.pick["references"]).items()
        self._references = [(self.pick["references"][role], name) for role, name in names]
        self.itself = [name for each, name in self._references if each["id"] == self.pick["id"]]

    def _card(self, key: str) -> Card:
        changes = []
        for reference, name in self._references:
            if reference["id"] != self.pick["id"]:
                change = answers.change_from(reference, self.pick, key, self.findings.tests)
                where = "" if change.split == "test" else f", on {change.split}"
                changes.append((change, f"{name}, {reference['id']}{where}"))
        title = meanings.term(key).removeprefix("the ")
        value = words.plus_minus(self.findings.value(self.pick, key))
        return Card(title[0].upper() + title[1:], value, changes, meanings.defined(key))

    @property
    def cards(self) -> list[Card]:
        return [self._card(key) for key in verdict_keys(self.findings.objectives)]

    @property
    def about_uns(self) -> str:
        """A sentence that says what the reference `uns` is, or "" if the sweep has none."""
        reference = self.findings.reference
        if reference is None:
            return ""
        return (
            f"{reference['id']} is trained the standard way, ignoring fairness: by the BPR loss, "
            "with uniform negative sampling (UNS)."
        )

    @property
    def misses(self) -> str:
        """A sentence that counts the configs that missed their bound, or "" if none did."""
        missed = sum(summary["missed_bound"] for summary in distinct(self.findings.summaries))
        if not missed:
            return ""
        return (
            f"{words.count(missed, 're-ranked config')} could not be made as fair as asked. Tables "
            f"mark each with “{words.MISSED.strip('()')}”, and plots with a red cross."
        )

    @property
    def terms(self) -> dict[str, str]:
        """The meaning of each term and method that the page uses."""
        findings = self.findings
        terms = {
            "config": "One method with one choice of settings, named by the method and a number.",
            "validation, test": (
                "Two sets of interactions held out from training. Configs are chosen on "
                "validation. The best are then confirmed: trained again, and scored on test."
            ),
            "utility": f"Accuracy, measured here as {metric_name(findings.axes.utility)}.",
            "baseline": "A method that the selected config is tested against.",
        }
        if point := next(filter(is_point, findings.summaries), None):
            aim, strict = "bring the gap between the groups within a bound", "lower"
            if point["settings"].get("rerank_for") == FLOOR:
                aim, strict = (
                    "bound from below the fraction of its target exposure that it gets",
                    "higher",
                )
            terms["re-ranking, @"] = (
                f"Weighting each item group's scores after training, to {aim}. An id's number "
                f"after @ is that bound; {strict} is stricter."
            )
        for label, (first, *_) in findings.by_method.items():
            text = descriptions.of_method(first)
            if first["settings"]["method"] == REFERENCE:
                backbone = first["settings"]["backbone"]
                text = (
                    f"Uniform negative sampling (UNS) on the backbone {backbone}: standard "
                    "training by Bayesian personalised ranking (BPR), with no regard for fairness."
                )
            terms[f"method {label}"] = text
        return terms

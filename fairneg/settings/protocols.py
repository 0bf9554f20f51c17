"""The evaluation protocols. Test metrics can be compared only within one."""

from collections.abc import Mapping

_PROTOCOLS = {
    "train only": "fitted on the training split, whose items are left out of the test lists",
    "mask_valid": "fitted on the training split; the test lists also leave out validation items",
    "refit_for_test": "chosen on validation, then fitted again on the training and validation "
    "splits, whose items are left out of the test lists",
}


def protocol_of(settings: Mapping[str, object]) -> str:
    """Return the name of the protocol that a run's settings select."""
    return next(
        (key for key in ("refit_for_test", "mask_valid") if settings.get(key)), "train only"
    )


def protocol_sentence(protocol: str) -> str:
    """Return a sentence that names a protocol, and says what it means."""
    return f"The protocol is {protocol}: a model is {_PROTOCOLS[protocol]}."

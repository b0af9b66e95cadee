"""What older releases stored, as today's format would hold it. docs/format.md has the formats."""

from typing import Any

import numpy as np

Entries = dict[str, Any]
# A stream's state by name: what each prefix of formats 1 and 2 has become. The file does not say
# which kind of model wrote it, so it gets every name, and the model takes those that it has.
STATE_PREFIXES = (
    ("", "own.network."),
    ("", "network."),
    ("own.", "own.network."),
    ("prior.memory.past.running.", "own.running."),
    ("prior.memory.", "base."),
    ("prior.memory.", "base.network."),
    ("prior.", "base."),
    ("prior.", "base.network."),
)
# The parts of a stream's state that older files lack, and that then start afresh.
ADDED_STATE = ("history.", "long_season.", ".missed", "running.outage", "detector.months.")
# What a release did before it had one of these settings, where that is not today's default.
OLD_DEFAULTS = {"model.lag_weights": "trained", "model.pooling": "last"}


def upgrade(manifest: Entries, arrays: Entries) -> tuple[Entries, Entries]:
    """The manifest and the arrays of a file of any format so far, in the newest. Both change."""
    if manifest["format"] < 2 and "schema" in manifest:
        # It held wherever there were targets.
        manifest["schema"].setdefault("times_ahead", bool(manifest["schema"]["targets"]))
    if manifest["format"] < 3 and manifest["kind"] == "model" and "pretrained" in arrays:
        _move_pretrained_weights(manifest, arrays)
    if manifest["format"] < 3 and manifest["kind"] == "stream" and "state" in arrays:
        arrays["state"] |= {
            new + name.removeprefix(old): leaf
            for old, new in STATE_PREFIXES
            for name, leaf in arrays["state"].items()
            if name.startswith(old)
        }
    if manifest["kind"] == "stream" and "ids" in manifest:
        # Without the range of its values, a series' marks for missing are told as at its start.
        arrays.setdefault("extremes", np.full(len(manifest["ids"]), np.nan))
    if manifest["kind"] == "stream" and "detector.rows" in arrays.get("state", {}):
        # A stream of anomalies kept no event's score. One under way goes on as one.
        zeros = np.zeros_like(arrays["state"]["detector.rows"])
        arrays["state"].setdefault("detector.event_score", zeros + 1e6)
    if "config" in manifest:
        for key, value in OLD_DEFAULTS.items():
            group, name = key.split(".")
            manifest["config"][group].setdefault(name, value)
        manifest["config"]["model"].pop("pretrained_version", None)  # `architecture` has it
    if "architecture" in manifest:
        manifest["architecture"].setdefault("version", 1)
    return manifest, arrays


def _move_pretrained_weights(manifest: Entries, arrays: Entries) -> None:
    """Format 2 kept them apart from `params`, together with what had been measured."""
    stored, params = arrays.pop("pretrained"), arrays.setdefault("params", {})
    params["pretrained"] = stored["weights"]
    if "rates" in stored:
        arrays["rates"] = stored["rates"]
        return
    facts = manifest.pop("pretrained")
    manifest["architecture"] = facts["design"]
    arrays["stacking"] = {"weights": stored["shares"], "ready": np.float32(facts["ready"])}
    if len(stored["effects"]):
        params["linear_effects"] = stored["effects"]

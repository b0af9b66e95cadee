"""The model that needs no fitting. It is open: each frame gives it its columns and frequency."""

import dataclasses
import functools
import math
import numbers
from typing import Any

from ml_collections import ConfigDict

from wavets import storage
from wavets.cells.base import Params
from wavets.config import complete, default_config
from wavets.errors import WavetsError
from wavets.evaluation.intervals import UNCALIBRATED
from wavets.networks.pretrained import Architecture, PretrainedNetwork
from wavets.networks.pretrained.network import LONGEST_SPAN
from wavets.tables.scaling import Scaler
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tasks.fitted import PRETRAINED, Fitted, Kind
from wavets.tasks.forecast.params import Stacking
from wavets.tasks.protocols import WEIGHTS

SHIPPED = WEIGHTS / "forecast.npz"
# Influence is split into this many levels of detail. The coarser ones join the approximation.
SHOWN_LEVELS = 7
LONGEST_SEASON = LONGEST_SPAN // 2
YEARLY_DAYS = 300


def open_fields(config: ConfigDict, architecture: Architecture, weights: Params) -> dict[str, Any]:
    """The fields of an open model, but for its history. `config` is the one that pretrained it."""
    config = complete(config)
    config.model.update(pretrained=True, seasons=(), season=1, lags=0, joint=True)
    config.model.level = SHOWN_LEVELS
    return {
        "config": config,
        "schema": Schema(),
        "scaler": Scaler.neutral(0),
        "params": {PRETRAINED: weights},
        "calibrated": {"calibration": UNCALIBRATED, "stacking": Stacking.none(0)},
        "architecture": architecture,
    }


def with_shipped_weights(model: Kind) -> Kind:
    """`model`, with this release's pretrained forecaster as its base, and nothing blended in."""
    architecture, weights = _shipped()
    return model.replaced(
        params=model.params | {PRETRAINED: weights},
        calibrated=model.calibrated | {"stacking": Stacking.none(len(model.schema.targets))},
        architecture=architecture,
    )


@functools.cache
def _shipped() -> tuple[Architecture, Params]:
    manifest, arrays = storage.read_archive(SHIPPED, "model")
    return Architecture.from_dict(manifest["architecture"]), arrays["params"][PRETRAINED]


def unfitted(model: Kind, schema: Schema) -> Kind:
    """The model's pretrained forecaster alone, on the columns of `schema` in their own units."""
    return model.replaced(
        schema=schema,
        scaler=Scaler.neutral(len(schema.features(*STEP_ROLES, "static"))),
        params={PRETRAINED: model.params[PRETRAINED]},
        calibrated={"calibration": UNCALIBRATED, "stacking": Stacking.none(len(schema.targets))},
    )


def with_seasons(model: Kind, season: Any) -> Kind:
    """`model`, told the steps in one season or in two."""
    config = complete(model.config)
    config.model.seasons = check_seasons("season", season)
    return model.replaced(config=config)


def as_baseline(model: Fitted) -> Fitted:
    """What `wavets.pretrained()` would say of this model's targets, each by itself."""
    based = model if PRETRAINED in model.params else with_shipped_weights(model)
    config = default_config()
    config.model.seasons = model.config.model.seasons
    alone = dataclasses.replace(model.schema, in_context=False, holidays=None, related=False)
    return unfitted(based, alone).replaced(config=config)


def check_seasons(name: str, season: Any) -> tuple[float, ...]:
    seasons = tuple(season) if isinstance(season, list | tuple) else (season,)
    are_numbers = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in seasons)
    if not are_numbers or len(seasons) > 2:
        raise WavetsError(f"{name} must be a number of steps, or two of them, not {season!r}.")
    if seasons != (1,) and not all(2 <= steps <= LONGEST_SEASON for steps in seasons):
        raise WavetsError(
            f"{name} must be from 2 to {LONGEST_SEASON} steps, or 1 for none, not {season!r}."
        )
    return tuple(sorted({float(steps) for steps in seasons}))


def calendar_seasons(schema: Schema) -> tuple[float, ...]:
    """The two shortest cycles. Only where gaps are filled do rows keep step with the calendar."""
    cycles = schema.clock.cycles().values() if schema.fills_gaps else ()
    # A division leaves 24 hours a hair off 24.
    whole = (round(steps) if math.isclose(steps, round(steps)) else steps for steps in cycles)
    return tuple(float(steps) for steps in whole if steps <= LONGEST_SEASON)[:2]


def uses_pretrained(model: ConfigDict) -> bool:
    """For `config.model`. The thesis form is the paper's own, which has no pretraining."""
    return model.pretrained and model.form == "innovation"


def resolve_seasons(model: ConfigDict, schema: Schema) -> None:
    """Fill in `pretrained` and `seasons` of `config.model`, before its `season` is resolved."""
    model.pretrained = uses_pretrained(model)
    if model.seasons is not None:
        return
    if model.season is None or model.season > LONGEST_SEASON:
        model.seasons = ()
        return
    longer = [steps for steps in calendar_seasons(schema) if 3 < 2 * model.season <= steps]
    model.seasons = (model.season, *longer[:1])


def network_of(model: Fitted) -> PretrainedNetwork:
    """The seasons are the user's, or else the calendar's, or else found from the values."""
    config, schema, architecture = model.config, model.schema, model.architecture
    assert architecture is not None
    named = check_seasons("model.seasons", config.model.seasons or ()) or calendar_seasons(schema)
    if named and named != (1,):
        return PretrainedNetwork(architecture, (named[0], (*named, 0.0)[1]), finds_seasons=False)
    is_yearly = schema.clock.unit != "numbers" and schema.clock.days > YEARLY_DAYS
    return PretrainedNetwork(
        architecture, (1.0 if is_yearly else 0.0, 0.0), finds_seasons=not named
    )

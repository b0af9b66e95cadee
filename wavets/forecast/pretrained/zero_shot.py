"""The model that needs no fitting. It is open: each frame gives it its columns and frequency."""

import dataclasses
import functools
import math
import numbers
from typing import Any

from ml_collections import ConfigDict

from wavets.cells.base import Params
from wavets.config import complete, default_config
from wavets.core import storage
from wavets.errors import WavetsError
from wavets.evaluation.intervals import UNCALIBRATED
from wavets.forecast.params import Stacking
from wavets.forecast.pretrained.contract import Architecture, QuantileNetwork
from wavets.forecast.pretrained.network import PretrainedNetwork
from wavets.legacy.first_network import FirstNetwork
from wavets.tables.scaling import Scaler
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tasks.contract import WEIGHTS
from wavets.tasks.fitted import PRETRAINED, Fitted, Kind

# The file of each version of the weights, from the first.
SHIPPED = (WEIGHTS / "forecast_1.npz", WEIGHTS / "forecast.npz")
# Influence is split into this many levels of detail. The coarser ones join the approximation.
SHOWN_LEVELS = 7
# By version. The second's is a year of half hours.
LONGEST_SEASONS = {1: 8192, 2: 17_568}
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


def with_shipped_weights(model: Kind, version: int) -> Kind:
    """`model`, with that version of the weights as its base, and nothing blended in."""
    architecture, weights = _shipped(version)
    return model.replaced(
        params=model.params | {PRETRAINED: weights},
        calibrated=model.calibrated | {"stacking": Stacking.none(len(model.schema.targets))},
        architecture=architecture,
    )


def shipped_versions(model: Kind) -> list[Kind]:
    """`model` with each version of the weights that can read its seasons."""
    longest = max(model.config.model.seasons or (0,))
    return [
        with_shipped_weights(model, n) for n, most in LONGEST_SEASONS.items() if longest <= most
    ]


@functools.cache
def _shipped(version: int) -> tuple[Architecture, Params]:
    manifest, arrays = storage.read_archive(SHIPPED[version - 1], "model")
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
    config.model.seasons = check_seasons("season", season, version_of(model))
    return model.replaced(config=config)


def as_baseline(model: Fitted) -> Fitted:
    """What `wavets.pretrained()` would say of this model's targets, each by itself."""
    based = model
    if PRETRAINED not in model.params or "finetuned" in model.calibrated:
        based = with_shipped_weights(model, len(SHIPPED))
    config = default_config()
    config.model.seasons = model.config.model.seasons
    alone = dataclasses.replace(model.schema, in_context=False, holidays=None, related=False)
    return unfitted(based, alone).replaced(config=config)


def version_of(model: Fitted) -> int:
    assert model.architecture is not None
    return model.architecture.version


def check_seasons(name: str, season: Any, version: int) -> tuple[float, ...]:
    longest = LONGEST_SEASONS[version]
    seasons = tuple(season) if isinstance(season, list | tuple) else (season,)
    are_numbers = all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in seasons)
    if not are_numbers or len(seasons) > 2:
        raise WavetsError(f"{name} must be a number of steps, or two of them, not {season!r}.")
    if seasons != (1,) and not all(2 <= steps <= longest for steps in seasons):
        raise WavetsError(
            f"{name} must be from 2 to {longest} steps, or 1 for none, not {season!r}."
        )
    return tuple(sorted({float(steps) for steps in seasons}))


def calendar_seasons(schema: Schema, version: int) -> tuple[float, ...]:
    """The two shortest cycles. Only where gaps are filled do rows keep step with the calendar."""
    cycles = schema.clock.cycles().values() if schema.fills_gaps else ()
    # A division leaves 24 hours a hair off 24.
    whole = (round(steps) if math.isclose(steps, round(steps)) else steps for steps in cycles)
    return tuple(float(steps) for steps in whole if steps <= LONGEST_SEASONS[version])[:2]


def uses_pretrained(model: ConfigDict) -> bool:
    """For `config.model`. The thesis form is the paper's own, which has no pretraining."""
    return model.pretrained and model.form == "innovation"


def resolve_seasons(model: ConfigDict, schema: Schema) -> None:
    """Fill in `pretrained` and `seasons` of `config.model`, before its `season` is resolved."""
    model.pretrained = uses_pretrained(model)
    if model.seasons is not None:
        return
    if model.season is None or model.season > LONGEST_SEASONS[model.pretrained_version]:
        model.seasons = ()
        return
    calendar = calendar_seasons(schema, model.pretrained_version)
    longer = [steps for steps in calendar if 3 < 2 * model.season <= steps]
    model.seasons = (model.season, *longer[:1])


def network_of(model: Fitted) -> QuantileNetwork:
    """The seasons are the user's; or else the calendar's, unless the values show better ones.

    The first version looks at the values only where the calendar has no season.
    """
    schema, architecture, version = model.schema, model.architecture, version_of(model)
    assert architecture is not None
    given = check_seasons("model.seasons", model.config.model.seasons or (), version)
    named = given or calendar_seasons(schema, version)
    kind = FirstNetwork if version == 1 else PretrainedNetwork
    finds_seasons = not (named if version == 1 else given)
    if named and named != (1,):
        return kind(architecture, (named[0], (*named, 0.0)[1]), finds_seasons)
    is_yearly = schema.clock.unit != "numbers" and schema.clock.days > YEARLY_DAYS
    return kind(architecture, (1.0 if is_yearly else 0.0, 0.0), finds_seasons)

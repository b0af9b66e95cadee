"""The model that needs no fitting. It is open: each frame gives it its columns and its pace."""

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
from wavets.networks.pretrained import Design
from wavets.networks.pretrained.network import LONGEST_SPAN
from wavets.tables.scaling import Scaler
from wavets.tables.schema import STEP_ROLES, Schema
from wavets.tasks.base import WEIGHTS, Calibrated, Fitted, Kind
from wavets.tasks.forecast.pretrained.blending import Basis
from wavets.tasks.forecast.pretrained.prior import Prior

SHIPPED = WEIGHTS / "forecast.npz"
# Influence is split into this many levels of detail. The coarser ones join the approximation.
SHOWN_LEVELS = 7
LONGEST_SEASON = LONGEST_SPAN // 2
YEARLY_DAYS = 300


def open_fields(config: ConfigDict, design: Design, weights: Params) -> dict[str, Any]:
    """The fields of an open model, but for its history. `config` is the one that pretrained it."""
    config = complete(config)
    config.model.update(pretrained=True, seasons=(), season=1, lags=0, joint=True)
    config.model.level = SHOWN_LEVELS
    calibrated = {"calibration": UNCALIBRATED, "basis": Basis.plain(design, weights, 0, 0)}
    fields = {"config": config, "schema": Schema(), "scaler": Scaler.neutral(0), "params": {}}
    return fields | {"calibrated": calibrated}


def store_basis(basis: Basis) -> tuple[dict[str, Any], dict[str, Any]]:
    """Entries for a model file's manifest, and for its arrays."""
    facts = {"design": dataclasses.asdict(basis.design), "ready": basis.ready}
    arrays = {"weights": basis.weights, "effects": basis.effects, "shares": basis.shares}
    return {"pretrained": facts}, {"pretrained": arrays}


def restore_basis(manifest: dict[str, Any], arrays: dict[str, Any]) -> Basis:
    """The inverse of `store_basis`."""
    facts = manifest["pretrained"]
    design = Design(**facts["design"] | {"layers": tuple(facts["design"]["layers"])})
    return Basis(design, **arrays["pretrained"], ready=facts["ready"])


def shipped_basis(schema: Schema) -> Basis:
    """The pretrained forecast of this release, for a model with this schema."""
    design, weights, *_ = _shipped()
    return Basis.plain(design, weights, len(schema.features("known")), len(schema.targets))


@functools.cache
def _shipped() -> Basis:
    return restore_basis(*storage.read_archive(SHIPPED, "model"))


def unfitted(model: Kind, schema: Schema, basis: Basis) -> Kind:
    """The pretrained forecast in `basis` alone, on the columns of `schema` in their own units."""
    known, targets = len(schema.features("known")), len(schema.targets)
    plain = Basis.plain(basis.design, basis.weights, known, targets)
    calibrated: Calibrated = {"calibration": UNCALIBRATED, "basis": plain}
    scaler = Scaler.neutral(len(schema.features(*STEP_ROLES, "static")))
    return model.replaced(schema=schema, scaler=scaler, params={}, calibrated=calibrated)


def with_seasons(model: Kind, season: Any) -> Kind:
    """`model`, told the steps in one season or in two."""
    config = complete(model.config)
    config.model.seasons = check_seasons("season", season)
    return model.replaced(config=config)


def as_baseline(model: Fitted) -> Fitted:
    """What `wavets.pretrained()` would say of this model's data."""
    basis = model.calibrated.get("basis") or shipped_basis(model.schema)
    config = default_config()
    config.model.seasons = model.config.model.seasons
    return unfitted(model, model.schema, basis).replaced(config=config)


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
    """The two shortest cycles. Only where gaps are filled do rows keep pace with the calendar."""
    cycles = schema.clock.cycles().values() if schema.fills_gaps else ()
    # A division leaves 24 hours a hair off 24.
    whole = (round(steps) if math.isclose(steps, round(steps)) else steps for steps in cycles)
    return tuple(float(steps) for steps in whole if steps <= LONGEST_SEASON)[:2]


def builds_on_it(model: ConfigDict) -> bool:
    """For `config.model`. The thesis form is the paper's own, which has no pretraining."""
    return model.pretrained and model.form == "innovation"


def resolve_seasons(model: ConfigDict, schema: Schema) -> None:
    """Fill in `pretrained` and `seasons` of `config.model`, before its `season` is resolved."""
    model.pretrained = builds_on_it(model)
    if model.seasons is not None:
        return
    if model.season is None or model.season > LONGEST_SEASON:
        model.seasons = ()
        return
    longer = [steps for steps in calendar_seasons(schema) if 3 < 2 * model.season <= steps]
    model.seasons = (model.season, *longer[:1])


def prior_of(design: Design, config: ConfigDict, schema: Schema) -> Prior:
    """The seasons are the user's, or else the calendar's, or else found from the values."""
    named = check_seasons("model.seasons", config.model.seasons or ()) or calendar_seasons(schema)
    if named and named != (1,):
        return Prior(design, (named[0], (*named, 0.0)[1]), finds_seasons=False)
    is_yearly = schema.clock.unit != "numbers" and schema.clock.days > YEARLY_DAYS
    return Prior(design, (1.0 if is_yearly else 0.0, 0.0), finds_seasons=not named)

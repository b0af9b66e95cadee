"""Simulated patients with all five feature types, for trying the irregular-time models."""

import numpy as np
import pandas as pd

from wavets.errors import WavetsError

WARDS = {"medical": 0.0, "surgical": -0.5, "cardiac": 0.5}
HOURS, RELAXATION_HOURS = 48.0, 24.0


def load(series: int = 1500, seed: int = 0) -> pd.DataFrame:
    """Visits at uneven times over 48 hours, in which a hidden severity drifts.

    `pulse` and `pressure` are noisy and always measured. `lactate` is exact but seldom measured,
    and `ventilated` seldom changes. `age` and `ward` are static. The `label` is `worse` or
    `stable`, by the severity at hour 48 and the static risks.
    """
    if series < 1:
        raise WavetsError(f"series must be 1 or more, not {series}.")
    rng, patients = np.random.default_rng(seed), []
    for number in range(series):
        visits = int(rng.integers(4, 40))
        times = np.append(0, np.sort(rng.uniform(0, rng.uniform(HOURS / 2, HOURS), visits - 1)))
        severity = [rng.normal()]
        for kept in np.exp(-np.diff(times, append=HOURS) / RELAXATION_HOURS):
            severity.append(kept * severity[-1] + np.sqrt(1 - kept**2) * rng.normal())
        now, age, ward = np.array(severity[:-1]), int(rng.integers(20, 90)), rng.choice(list(WARDS))
        risk = 1.5 * severity[-1] + (age - 55) / 30 + WARDS[ward]
        columns = {
            "unique_id": f"patient_{number:0{len(str(series - 1))}d}",
            "ds": times,
            "pulse": 80 + 8 * now + rng.normal(0, 12, visits),
            "pressure": 120 - 6 * now + rng.normal(0, 12, visits),
            "lactate": np.where(rng.random(visits) < 0.12, np.exp(0.5 + 0.4 * now), np.nan),
            "ventilated": (np.maximum.accumulate(now) > 1.5).astype(float),
        }
        patients.append(
            pd.DataFrame(columns).assign(
                age=age, ward=ward, label="worse" if risk > 0.8 else "stable"
            )
        )
    return pd.concat(patients, ignore_index=True)

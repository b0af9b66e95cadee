"""Hourly ICU records with sepsis labels, from the PhysioNet 2019 challenge (Reyna et al., 2020)."""

import io
from pathlib import Path

import numpy as np
import pandas as pd

from wavets.datasets.archives import files_in
from wavets.errors import WavetsError, existing

HOME = "https://physionet.org/content/challenge-2019/1.0.0/"
HOURS, LABEL = "ICULOS", "SepsisLabel"


def load(path: str | Path) -> pd.DataFrame:
    """A row for each hour of each stay: `ds`, 34 signals, six descriptors and `label`.

    `ds` counts the hours since admission to the unit, as the descriptor `ICULOS` does. The label
    is 1 from six hours before the onset of sepsis.

    Args:
        path: a .psv file, a folder of them, or a .tar.gz or .zip of them. A folder may also hold
            such archives.
    """
    stays = _stays(existing(path))
    if not stays:
        raise WavetsError(f"{path} holds no stays, such as p000001.psv. They come from {HOME}")
    lines = {name: text.strip().splitlines() or [b""] for name, text in sorted(stays.items())}
    header = next(iter(lines.values()))[0]
    for name, (own_header, *_) in lines.items():
        if own_header != header or not {HOURS, LABEL} <= set(header.decode("latin-1").split("|")):
            raise WavetsError(f"{name}.psv in {path} does not have the challenge's columns.")
    rows = [row for own in lines.values() for row in own[1:]]
    try:
        text = io.BytesIO(b"\n".join([header, *rows]))
        frame = pd.read_csv(text, sep="|", skip_blank_lines=False)
    except pd.errors.ParserError as error:
        raise WavetsError(f"A stay in {path} cannot be read: {error}") from None
    ids = np.repeat(list(lines), [len(own) - 1 for own in lines.values()])
    keys = pd.DataFrame({"unique_id": ids, "ds": frame[HOURS]})
    return keys.join(frame.rename(columns={LABEL: "label"}))


def _stays(path: Path) -> dict[str, bytes]:
    def is_stay(file: Path) -> bool:
        return file.suffix == ".psv" and not file.name.startswith(".")

    if is_stay(path):
        return {path.stem: path.read_bytes()}
    stays = files_in(path, is_stay)
    if path.is_dir() and not stays:
        for archive in sorted([*path.glob("*.tar.gz"), *path.glob("*.zip")]):
            stays |= files_in(archive, is_stay)
    return stays

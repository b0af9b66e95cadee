"""A random table, written in a random way, reads back equal or is refused by cause."""

import bz2
import gzip
import lzma
import re

import numpy as np
import pandas as pd
import pytest

from wavets import WavetsError, read_table

pytestmark = pytest.mark.filterwarnings("ignore::wavets.DataWarning")
SPELLINGS = {
    "h": ["%Y-%m-%d %H:%M", "%Y%m%d%H", "%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"],
    "D": ["%Y-%m-%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y"],
    "MS": ["%Y-%m", "%Y%m", "%YM%m", "%b %Y", "%Y %b"],
}
DIALECTS = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_table(rng):
    freq = pick(rng, list(SPELLINGS))
    start = pd.Timestamp("1990") + pd.Timedelta(days=int(rng.integers(15_000)))
    times = pd.date_range(start, periods=rng.integers(5, 40), freq=freq)
    ids = sorted(rng.choice(["007", "NA", "North East", "Zürich", "b"], rng.integers(2, 5), False))
    table = pd.MultiIndex.from_product([ids, times], names=["unique_id", "ds"]).to_frame(
        index=False
    )
    values = rng.normal(size=len(table)) * 10.0 ** rng.integers(0, 6)
    is_missing = (rng.random(len(table)) < 0.1) & table["ds"].between(times[1], times[-2])
    return table.assign(y=np.where(is_missing, np.nan, values.round(rng.integers(0, 4)))), freq


def laid_out(table, spelling, rng):
    """Long or wide, in any order."""
    if rng.random() < 0.4:
        wide = table.pivot(index="unique_id", columns="ds", values="y").iloc[
            :, :: pick(rng, [1, -1])
        ]
        return wide.set_axis(wide.columns.strftime(spelling), axis=1).reset_index(names="id")
    long = table.assign(ds=table["ds"].dt.strftime(spelling)).sample(frac=1, random_state=rng)
    long.columns = [pick(rng, ["id", "Series"]), pick(rng, ["ds", "Date", "observed"]), "y"]
    return long[rng.permutation(long.columns)]


def write_text(cells, folder, rng):
    sep, decimal = pick(rng, DIALECTS)
    missing, quoting = pick(rng, ["", "NA", ":", "-", "#N/A"]), pick(rng, [0, 0, 1])
    text = cells.to_csv(sep=sep, decimal=decimal, na_rep=missing, index=False, quoting=quoting)
    text = pick(rng, ["", "Our figures\n\n", "# made by hand\n"]) + text
    text += pick(rng, ["", "\n\n", "Source: us\n"])
    text = text.replace("\n", pick(rng, ["\n", "\r\n"]))
    data = text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    pack = pick(rng, [bytes, bytes, gzip.compress, lzma.compress, lambda x: bz2.compress(x, 2)])
    (folder / "a.csv").write_bytes(pack(data))
    return folder / "a.csv", decimal


def write_tsf(table, freq, folder):
    frequency = {"h": "hourly", "D": "daily", "MS": "monthly"}[freq]
    lines = ["@attribute series_name string", "@attribute start date", f"@frequency {frequency}"]
    lines.append("@data")
    for id, rows in table.groupby("unique_id"):
        values = ",".join(map(str, rows["y"])).replace("nan", "?")
        lines.append(f"{id}:{rows['ds'].iloc[0]:%Y-%m-%d %H-%M-%S}:{values}")
    (folder / "a.tsf").write_text("\n".join(lines), "utf-8")
    return folder / "a.tsf"


@pytest.mark.parametrize("seed", [*range(100), 304, 1027])
def test_table_comes_back(tmp_path, seed):
    rng = np.random.default_rng(seed)
    table, freq = random_table(rng)
    spelling, decimal = pick(rng, SPELLINGS[freq]), "."
    kind = pick(rng, ["text"] * 7 + ["xlsx", "parquet", "tsf"])
    if kind == "text":
        file, decimal = write_text(laid_out(table, spelling, rng), tmp_path, rng)
    elif kind == "xlsx":
        laid_out(table, spelling, rng).to_excel(file := tmp_path / "a.xlsx", index=False)
    elif kind == "parquet":
        table.to_parquet(file := tmp_path / "parts", partition_cols=["unique_id"])
    else:
        file = write_tsf(table, freq, tmp_path)

    # A refusal must name an option that the file leaves in doubt, and that option must work.
    answers, given = {"decimal": decimal, "dayfirst": spelling.startswith("%d")}, {}
    while True:
        try:
            found = read_table(file, **given)
            break
        except WavetsError as error:
            option = re.search(r"Set the option (decimal|dayfirst)", str(error))
            assert option and option[1] not in given, error
            given[option[1]] = answers[option[1]]
    assert list(found) == list(table)
    assert found[["unique_id", "ds"]].to_dict("list") == table[["unique_id", "ds"]].to_dict("list")
    np.testing.assert_allclose(found["y"], table["y"], rtol=1e-12)

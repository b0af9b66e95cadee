"""Cluster the stretches of signal that most influence each wavelet level's prediction."""

import numpy as np
import pandas as pd

from wavets.errors import WavetsError
from wavets.evaluation.baselines import last_values
from wavets.evaluation.forecaster import check_count
from wavets.explain.influence import Explainer
from wavets.tables.table import Table
from wavets.tasks.fitted import Fitted

SHORTEST_STRETCH = 8
EXCERPT_STEPS = 128
MOST_EXCERPTS = 256


def influential_motifs(model: Fitted, table: Table, clusters: int = 4) -> pd.DataFrame:
    """A row for each stretch: `level, motif, unique_id, ds, weight`, and its `values`.

    Forecasts are sampled through the data. For each, and each level, the stretch is the one
    with the most learned influence, as long as that level's window. Stretches are standardised
    and grouped by k-means, weighted by that influence. `ds` is a stretch's last time.
    """
    from sklearn.cluster import KMeans

    check_count("clusters", clusters)
    length = min(EXCERPT_STEPS, int(table.lengths.max()))
    ends = np.flatnonzero(table.position >= length - 1)
    ends = np.sort(np.random.default_rng(0).permutation(ends)[:MOST_EXCERPTS])
    rows = ends[:, None] + np.arange(1 - length, 1)
    explainer = Explainer.at_ends(model, table.excerpts(rows))
    by_level = explainer.by_level()
    own = by_level[by_level["variable"] == explainer.attribution.signal]
    signal = last_values(table)[:, explainer.attribution.output]
    found = []
    for level, shares in own.groupby("level", sort=False):
        depth = int(level[1:])  # a level is called a3 or d3, say
        size = min(max(2**depth, SHORTEST_STRETCH), length)
        weights = np.abs(shares["learned"].to_numpy()).reshape(rows.shape)
        totals = np.lib.stride_tricks.sliding_window_view(weights, size, axis=1).sum(axis=-1)
        stretches = rows[np.arange(len(rows)), totals.argmax(axis=1), None] + np.arange(size)
        values, weight = signal[stretches], totals.max(axis=1)
        usable = (values.std(axis=1) > 0) & (weight > 0)
        if not usable.any():  # a level may be deeper than the series are long
            continue
        values, weight = values[usable], weight[usable]
        shapes = (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)
        if len(np.unique(shapes, axis=0)) < clusters:
            raise WavetsError(
                f"The data has too few distinct stretches for {clusters} motifs at level {level}."
            )
        means = KMeans(clusters, n_init=4, random_state=0)
        labels = means.fit_predict(shapes, sample_weight=weight)
        keys = {"level": level, "motif": labels, **table.keys(stretches[usable, -1])}
        found.append(pd.DataFrame(keys).assign(weight=weight, values=list(shapes)))
    if not found:
        raise WavetsError("The data has too few distinct stretches for any motif.")
    return pd.concat(found, ignore_index=True)

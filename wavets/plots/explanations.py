"""Influence plots (Finkelstein, 2017, chapter 4). A signal is a Series indexed by time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure

from wavets.errors import WavetsError
from wavets.plots import style
from wavets.tables.frames import TIME

MOST_VARIABLES = 20


def plot_influence(
    signal: pd.Series,
    influence: pd.Series,
    axes: Axes | None = None,
    scale: Normalize | None = None,
    size: float = 22,
) -> Axes:
    """The signal, coloured by influence: red raises the prediction and blue lowers it.

    Args:
        signal: the values, indexed by time.
        influence: of those values, indexed by time too.
        axes: where to draw; by default on a new figure.
        scale: of the colours, to share between axes. Without it, they get a colour bar.
        size: of the dots.

    Returns:
        The axes.

    Raises:
        WavetsError: if `influence` has more than one value for a time.

    Examples:
        >>> signal = sales.set_index("ds")["sales"]
        >>> influence = model.influence(sales).set_index("ds")["influence"]
        >>> axes = plot_influence(signal, influence)
    """
    if not influence.index.is_unique:
        raise WavetsError("The influence repeats its times. Pass one series and one variable.")
    axes = style.own_axes(axes)
    times, norm = style.time_axis(axes, signal.index), scale or _scale(influence)
    shown = signal.index.isin(influence.index)
    axes.plot(times, signal.to_numpy(), color=style.GREY, lw=0.7, zorder=1)
    colors = influence.reindex(signal.index[shown])
    axes.scatter(times[shown], signal[shown], size, colors, ec=style.GREY, lw=0.3, **_shading(norm))
    if scale is None:
        _color_bar([axes], norm)
        axes.set(xlabel="time", ylabel=style.name_of(signal))
    return axes


def plot_influence_grid(signal: pd.Series, matrix: pd.DataFrame, columns: int = 4) -> Figure:
    """Successive predictions side by side, as in the thesis's figures 4.1 and 4.2.

    Args:
        signal: the values, indexed by time.
        matrix: rows of `CausalModel.influence_matrix`.
        columns: of panels.

    Returns:
        The figure.

    Examples:
        >>> signal = sales.set_index("ds")["sales"]
        >>> figure = plot_influence_grid(signal, model.influence_matrix(sales).tail(4))
    """
    figure, grid = style.panels(len(matrix), columns, 1.6, sharex=True, sharey=True)
    scale = _scale(matrix)
    for axes, (cutoff, row) in zip(grid, matrix.iterrows(), strict=True):
        plot_influence(signal, row.loc[:cutoff], axes, scale, 9)
        axes.set_title(f"after {cutoff}".removesuffix(" 00:00:00"), fontsize=8)
        axes.tick_params(labelsize=6)
    figure.supylabel(style.name_of(signal), fontsize=10)
    _color_bar(grid, scale)
    return figure


def animate_influence(signal: pd.Series, matrix: pd.DataFrame) -> FuncAnimation:
    """Successive predictions, one after another.

    Args:
        signal: the values, indexed by time.
        matrix: rows of `CausalModel.influence_matrix`.

    Returns:
        An animation with a frame for each row.

    Examples:
        >>> signal = sales.set_index("ds")["sales"]
        >>> animation = animate_influence(signal, model.influence_matrix(sales).tail(2))
        >>> animation.save("influence.gif", "pillow")
    """
    figure, (axes,) = style.subplots()
    scale = _scale(matrix)
    _color_bar([axes], scale)

    def draw(row: int) -> list:
        axes.clear()
        plot_influence(signal, matrix.iloc[row].loc[: matrix.index[row]], axes, scale)
        axes.set(xlabel="time", ylabel=style.name_of(signal))
        style.title(axes, f"The prediction made after {matrix.index[row]}")
        return []

    return FuncAnimation(figure, draw, len(matrix), interval=200)


def plot_influence_by_level(signal: pd.Series, by_level: pd.DataFrame) -> Figure:
    """Each level's influence and any learned part, as in the thesis's figure 4.3.

    Args:
        signal: the values, indexed by time.
        by_level: rows of `CausalModel.influence_by_level`, for one variable of one series.

    Returns:
        The figure.

    Examples:
        >>> signal = sales.set_index("ds")["sales"]
        >>> figure = plot_influence_by_level(signal, model.influence_by_level(sales))
    """
    levels = dict(list(by_level.set_index(TIME).groupby("level", sort=False)))
    columns = [name for name in ("influence", "learned") if name in by_level]
    figure, grid = style.subplots(len(levels), len(columns), height=1.15, sharex=True, sharey=True)
    scale, panels = _scale(by_level[columns]), np.array(grid).reshape(len(levels), -1)
    for (level, rows), row in zip(levels.items(), panels, strict=True):
        for axes, column in zip(row, columns, strict=True):
            plot_influence(signal, rows[column], axes, scale, 12)
        row[0].set_ylabel(level_label(str(level)).replace(": ", "\n"), rotation=0, ha="right")
    titles = (f"Each level's share, on {style.name_of(signal)}", "Its learned part")
    for axes, title in zip(panels[0], titles, strict=False):
        style.title(axes, title)
    figure.supxlabel("time", fontsize=10)
    _color_bar(grid, scale)
    return figure


def plot_influence_map(
    influence: pd.DataFrame, axes: Axes | None = None, label: str = "influence"
) -> Axes:
    """Influence by variable and time, with the weightiest variable on top.

    Args:
        influence: rows of `CausalModel.influence`, for one series.
        axes: where to draw; by default on a new figure.
        label: of the colour bar.

    Returns:
        The axes.

    Examples:
        >>> axes = plot_influence_map(model.influence(sales))
    """
    table = influence.pivot(index="variable", columns=TIME, values="influence")
    table = table.loc[table.abs().sum(axis=1).nlargest(MOST_VARIABLES).index[::-1]]
    axes = axes or style.subplots(height=1.2 + 0.2 * len(table))[1][0]
    times, scale = style.time_axis(axes, table.columns), _scale(table)
    axes.pcolormesh(times, range(len(table)), table.fillna(0), shading="nearest", **_shading(scale))
    axes.set_yticks(range(len(table)), style.texts(table.index), fontsize=8)
    axes.set_xlabel("time")
    _color_bar([axes], scale, label)
    return axes


def plot_reach(profiles: Mapping[str, pd.Series], axes: Axes | None = None) -> Axes:
    """How far back models look.

    Args:
        profiles: for each model's name, the mean absolute influence, indexed by lag.
        axes: where to draw; by default on a new figure.

    Returns:
        The axes.

    Examples:
        >>> axes = plot_reach({"mine": pd.Series({1: 0.8, 2: 0.1, 3: 0.02})})
    """
    axes = style.own_axes(axes)
    style.draw_lines(axes, {name: (x.index, x.where(x > 0)) for name, x in profiles.items()})
    axes.set(xlabel="steps before the one forecast", ylabel="mean |influence|", yscale="log")
    style.legend(axes)
    return axes


def plot_motifs(motifs: pd.DataFrame) -> Figure:
    """A row of panels for each level, with each motif's stretches and their mean.

    Args:
        motifs: what `Forecaster.influential_motifs` gave.

    Returns:
        The figure.

    Examples:
        >>> figure = plot_motifs(model.influential_motifs(sales, clusters=1))
    """
    groups = motifs.sort_values("motif", kind="stable").groupby(["level", "motif"])
    levels, count = motifs["level"].unique(), motifs["motif"].nunique()
    figure, grid = style.subplots(len(levels), count, height=1.25, sharey=True)
    for axes, (row, motif) in zip(grid, np.ndindex(len(levels), count), strict=True):
        rows = groups.get_group((levels[row], motif))
        shapes = np.stack(rows["values"])
        axes.plot(shapes[:25].T, color=style.SKY, lw=0.5, alpha=0.5)
        axes.plot(np.average(shapes, axis=0, weights=rows["weight"]), color=style.INK)
        axes.set_title(f"{levels[row]}: {len(rows)} stretches", fontsize=8)
        axes.tick_params(labelsize=7)
    figure.supxlabel("step in the stretch", fontsize=10)
    figure.supylabel("standardised value", fontsize=10)
    return figure


def level_label(level: str) -> str:
    """A level's name, with what it spans.

    >>> level_label("d3"), level_label("a3")
    ('d3: 8 steps', 'a3: slower')
    """
    return f"{level}: {'slower' if level[0] == 'a' else f'{2 ** int(level[1:]):,} steps'}"


def _scale(values: pd.Series | pd.DataFrame) -> Normalize:
    """Logarithmic about zero, so that one large value leaves the rest visible.

    Sizes with no sign, such as importance, get a linear one.
    """
    numbers = np.nan_to_num(values.to_numpy(float))
    largest = np.abs(numbers).max(initial=0) or 1.0
    if numbers.any() and (numbers >= 0).all():
        return Normalize(0, largest)
    return SymLogNorm(10 ** np.ceil(np.log10(largest) - 2), 0.7, vmin=-largest, vmax=largest)


def _shading(scale: Normalize) -> dict[str, Any]:
    return {"norm": scale, "cmap": "Reds" if scale.vmin == 0 else style.DIVERGING}


def _color_bar(axes: Sequence[Axes], scale: Normalize, label: str = "influence") -> None:
    mappable, aspect = ScalarMappable(**_shading(scale)), 20 + 2 * len(axes)
    axes[0].figure.colorbar(mappable, ax=axes, label=label, pad=0.02, aspect=aspect, format="%g")

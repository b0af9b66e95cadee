"""What a comparison found: as frames, as text, as Markdown and LaTeX, and as a page."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from wavets.api.model import Model
from wavets.core import storage
from wavets.evaluation.differences import WITHIN_CHANCE, WORSE
from wavets.tasks.assessment import Section

NOTE = (
    "A value is the mean over seeds, and ± their standard deviation. Brackets hold 95% intervals, "
    "for the chance in both the seeds and the {}. A difference is from the best, on the same "
    "cases. Seconds are those of one seed's fit, with its share of compiling."
)


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        scores: `method, score, value, sd, lo-95, hi-95, weights, seconds`, the best method first.
            Then come the `difference` from the best, its bounds `difference-lo-95` and
            `difference-hi-95`, and the `verdict`: `best`, `worse` or `within chance`.
        runs: `method, seed, score, value`.
        models: by method, one for each seed.
        measure: the score that `summary` is about, if the table has it.
        cases: what was tested, in a few words.
        folder: where it was written, if anywhere.
    """

    scores: pd.DataFrame
    runs: pd.DataFrame
    models: dict[str, list[Model]]
    measure: str
    cases: str
    folder: Path | None = None

    def __repr__(self) -> str:
        table = self.table().to_string(index=False)
        return f"{table}\n{NOTE.format(self.cases)}\n{self.summary}"

    @property
    def summary(self) -> str:
        """Which method is best, and which differ from it by no more than chance."""
        names = self.scores["score"]
        score = self.measure if (names == self.measure).any() else names.iloc[0]
        rows = self.scores[names == score]
        text = f"By {score}, {rows['method'].iloc[0]} is best."
        for verdict, words in ((WITHIN_CHANCE, "Within chance of it"), (WORSE, "Worse")):
            if methods := rows["method"][rows["verdict"] == verdict].tolist():
                text += f" {words}: {', '.join(methods)}."
        if self.runs.groupby("method")["seed"].nunique().min() == 1:
            text += " With one seed, the chance in training is not counted."
        return text

    def table(self) -> pd.DataFrame:
        """`scores` as text, for reading."""

        def filled(pattern: str, *columns: str) -> list[str]:
            rows = self.scores[list(columns)]
            return [pattern.format(*x) if x.notna().all() else "" for _, x in rows.iterrows()]

        values = zip(filled("{:.4g}", "value"), filled(" ± {:.2g}", "sd"), strict=True)
        difference = ("difference", "difference-lo-95", "difference-hi-95")
        return self.scores[["score", "method"]].assign(
            value=list(map("".join, values)),
            interval=filled("({:.4g} to {:.4g})", "lo-95", "hi-95"),
            difference=filled("{:+.3g} ({:+.3g} to {:+.3g})", *difference),
            verdict=self.scores["verdict"].fillna(""),
            weights=filled("{:,.0f}", "weights"),
            seconds=filled("{:.1f}", "seconds"),
        )

    def to_markdown(self) -> str:
        """`table`, with the note and the summary under it."""

        def text(cell: str) -> str:
            return re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", " ".join(cell.split()))

        table = self.table()
        rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
        lines = [f"| {' | '.join(map(text, row))} |" for row in rows]
        return "\n".join([*lines, "", text(f"{NOTE.format(self.cases)} {self.summary}"), ""])

    def to_latex(self) -> str:
        """`table` as a `tabular`, which needs the package booktabs."""
        return self.table().to_latex(index=False, escape=True).replace("±", r"$\pm$")

    def write(self, folder: str | Path, alerts: Sequence[str] = ()) -> None:
        """Write the tables, and `report.html`, which also has the curves.

        Args:
            folder: it is made if need be.
            alerts: for the top of the page.
        """
        from wavets.plots.history import plot_curves
        from wavets.report.page import write_page

        folder = Path(folder)
        storage.write_csv(folder / "comparison.csv", self.scores)
        storage.write_csv(folder / "comparison_runs.csv", self.runs)
        storage.write_text(folder / "comparison.md", self.to_markdown())
        storage.write_text(folder / "comparison.tex", self.to_latex())
        table = self.table().set_index(["score", "method"]).rename_axis([None, None])
        sections = [Section("Test scores", [NOTE.format(self.cases)], table)]
        histories = {k: [x.history for x in seeds] for k, seeds in self.models.items()}
        if histories := {k: seeds for k, seeds in histories.items() if len(seeds[0])}:
            note = "A line for each seed. Configs with other losses are on other scales."
            sections.append(Section("Training", [note], figures={"curves": plot_curves(histories)}))
        write_page(folder / "report.html", "Comparison", sections, alerts, self.summary)

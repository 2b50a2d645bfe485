"""A study as flat rows with real types: the source of `EXPERIMENT-runs.csv` and of the DataFrames."""

import ast
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from hippa.study.axes import VERSION
from hippa.study.outcomes import outcome_of
from hippa.study.results import Entry, Study
from hippa.tracking.record import users_tags

Row = dict[str, Any]
OWN_COLUMNS = ("run_id", "run_name", "method", "status", "outcome", "termination", "superseded", "step")


class Rows:
    """Columns are named as the params and metrics are. A taken name gets " (param)" or " (metric)"."""

    def __init__(self, study: Study) -> None:
        self._study = study
        params = {key for entry in study.entries for key in entry.run.params}
        others = {key for entry in study.entries for key in entry.run.own_params} - params
        keys = [*sorted(params), *sorted(others)]
        self._param_columns = {key: f"{key} (param)" if key in OWN_COLUMNS else key for key in keys}
        self._version_keys = sorted(
            {key for cell in study.cells for key in cell.setting if key.endswith(VERSION)}
        )
        # Beside 'a' or '007', the value '7' is a text too.
        values = {item for one in study.entries for item in (one.run.own_params | one.run.params).items()}
        self._text_keys = {key for key, text in values if isinstance(typed(text), str)}

    def metric_column(self, metric: str) -> str:
        """The name of the metric's column."""
        return f"{metric} (metric)" if metric in OWN_COLUMNS or metric in self._param_columns else metric

    def identity(self, entry: Entry) -> Row:
        """Which run it is, and what came of it."""
        run, cell = entry.run, entry.cell
        return {
            "run_id": run.run_id,
            "run_name": run.name,
            "method": self._study.contestant(cell) if cell and cell.setting else None,
            "status": run.status,
            "outcome": outcome_of(run).value,
            "termination": run.tags.get("termination"),
            "superseded": entry.is_superseded,
        }

    def params(self, entry: Entry) -> Row:
        """Its versions, its params and the user's tags."""
        setting, texts = entry.cell.setting if entry.cell else {}, entry.run.own_params | entry.run.params
        # An option that never changed has version 1, since pandas drops a row whose group has no value.
        row: Row = {key: int(setting.get(key, 1)) for key in self._version_keys}
        for key in (key for key in self._param_columns if key in texts):
            is_text = key in self._text_keys and texts[key] != "None"
            row[self._param_columns[key]] = texts[key] if is_text else typed(texts[key])
        return row | {f"tags.{key}": text for key, text in users_tags(entry.run.tags).items()}

    def table(self) -> tuple[list[str], list[Row]]:
        """The columns, and a row for each run. Only runs with a result have metrics, as in every mean."""
        rows: list[Row] = []
        metrics: set[str] = set()
        for entry in self._study.entries:
            final: Mapping[str, float] = entry.run.metrics if outcome_of(entry.run).has_result else {}
            metrics.update(final)
            values = {self.metric_column(metric): value for metric, value in final.items()}
            rows.append(self.identity(entry) | self.params(entry) | values)
        return self.columns(metrics, rows), rows

    def columns(self, metrics: set[str], rows: list[Row]) -> list[str]:
        """In order: the run, what differs between runs, the metrics, and then the other params."""
        present = dict.fromkeys(column for row in rows for column in row)
        varied = [self._param_columns.get(axis, axis) for axis in [*self._study.axes, "seed"]]
        fits = [metric for metric in self._study.fit_metrics if metric in metrics]
        ordered = [column for column in (*OWN_COLUMNS, *varied) if column in present]
        ordered += map(self.metric_column, [*fits, *sorted(metrics)])
        return list(dict.fromkeys([*ordered, *present]))


@cache
def typed(text: str) -> Any:
    """The value that MLflow stored as this text. A list becomes a tuple, so that rows can be grouped by it.

    Python writes each value in one way, so another spelling, such as 007 or 1.10, was a text.
    """
    if text in ("inf", "-inf", "nan"):
        return float(text)
    with suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        if text[:1] in "-[0123456789" or text in ("True", "False", "None"):
            value = ast.literal_eval(text)
            if repr(value) == text and isinstance(value, int | float | list | None):
                return _hashable(value)
    return text


def _hashable(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_hashable, value))
    return repr(value) if isinstance(value, dict) else value

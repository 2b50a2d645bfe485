"""Mending a store that was moved or copied. MLflow keeps its artifacts' paths as absolute ones."""

import sqlite3
from contextlib import closing
from pathlib import Path


def relocate(database: Path) -> None:
    """Point runs at the `artifacts` folder beside the database, if theirs is there."""
    folder = database.with_name("artifacts")
    home = folder.as_uri()
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        elsewhere = connection.execute(
            "SELECT experiment_id, artifact_location FROM experiments "
            "WHERE artifact_location LIKE 'file:%/artifacts' AND artifact_location != ?",
            [home],
        ).fetchall()
        for experiment, old in elsewhere:
            runs = [
                run
                for (run,) in connection.execute(
                    "SELECT run_uuid FROM runs WHERE experiment_id = ?", [experiment]
                )
            ]
            if runs and not any((folder / run).is_dir() for run in runs):
                continue
            connection.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", [home, experiment]
            )
            connection.execute(
                "UPDATE runs SET artifact_uri = replace(artifact_uri, ?, ?) WHERE experiment_id = ?",
                [old, home, experiment],
            )

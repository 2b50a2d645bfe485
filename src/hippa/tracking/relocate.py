"""Repairing a store that was moved or copied. MLflow keeps its artifacts' paths as absolute ones."""

import sqlite3
from contextlib import closing
from pathlib import Path

ELSEWHERE = """
    SELECT experiment_id, artifact_location FROM experiments
    WHERE artifact_location LIKE 'file:%/artifacts' AND artifact_location != ?
"""
RUNS = """
    SELECT runs.run_uuid, tags.value IS NOT NULL FROM runs
    LEFT JOIN tags ON tags.run_uuid = runs.run_uuid AND tags.key = 'format_version'
    WHERE experiment_id = ?
"""


def relocate(database: Path) -> None:
    """Point our experiments at the `artifacts` folder beside the database, if their files are there.

    An experiment is ours if hippa made a run in it whose files lie in that folder. Others are never changed.
    """
    folder = database.with_name("artifacts")
    home = folder.as_uri()
    with closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        for experiment, old in connection.execute(ELSEWHERE, [home]).fetchall():
            runs = connection.execute(RUNS, [experiment]).fetchall()
            if not any(is_ours and (folder / run).is_dir() for run, is_ours in runs):
                continue
            connection.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", [home, experiment]
            )
            connection.executemany(
                "UPDATE runs SET artifact_uri = replace(artifact_uri, ?, ?) WHERE run_uuid = ?",
                [(old, home, run) for run, is_ours in runs if is_ours or (folder / run).is_dir()],
            )

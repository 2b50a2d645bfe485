"""`resume=true`: finding the jobs that have finished before."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from hippa.tracking.provenance import code_differs
from hippa.tracking.reader import Run, config_params, search_all
from hippa.tracking.record import Record
from hippa.tracking.setting import setting_of_params
from hippa.tracking.store import Store

FINISHED = "attributes.status = 'FINISHED'"


class EarlierRuns:
    """An experiment's finished runs, and how they differ from the jobs that are looked up.

    `waiting` are results that have not reached the store yet. They count too, or they would be stored twice.
    """

    def __init__(self, store: Store, waiting: Sequence[Record]) -> None:
        self._store = store
        self._waiting = {job_identity(record): record for record in waiting if record.status == "FINISHED"}
        self._search = cache(self._search_once)
        self._changes: Counter[str] = Counter()

    def find(self, record: Record, experiment_id: str) -> Record | None:
        """The newest finished run with this config, seed and data. Its curve has only the final metrics."""
        if found := self._waiting.get(job_identity(record)):
            return found
        runs = self._search(experiment_id, f"tags.setting = '{record.tags['setting']}' and {FINISHED}")
        for run in reversed(runs):
            if run.data.params.get("seed") == record.params["seed"] and _is_whole(run):
                self._changes["code"] += code_differs(run.data.tags, record.tags)
                return replace(
                    record,
                    name=run.info.run_name,
                    tags=run.data.tags,
                    status="FINISHED",
                    curve=[run.data.metrics],
                )
        self._changes["data"] += self._finished_on_other_data(record, experiment_id)
        return None

    def warnings(self) -> list[str]:
        """What has changed since the runs that were looked up."""
        sentences = {
            "code": "The code has changed since {} finished run(s) were made. They are kept; "
            "leave out resume=true to run them again.",
            "data": "The input data have changed since {} finished run(s) were made, so those run again.",
        }
        return [sentences[kind].format(count) for kind, count in self._changes.items() if count]

    def _finished_on_other_data(self, record: Record, experiment_id: str) -> bool:
        if not (digest := record.params.get("data.sha256")):
            return False
        runs = self._search(experiment_id, f"params.`data.sha256` != '{digest}' and {FINISHED}")
        rest = {key: value for key, value in setting_of_params(record.params).items() if key != "data.sha256"}
        same_seed = [run for run in runs if run.data.params.get("seed") == record.params["seed"]]
        return any(rest.items() <= setting_of_params(config_params(run)).items() for run in same_seed)

    def _search_once(self, experiment_id: str, query: str) -> list[Run]:
        with self._store.explained():
            return search_all(self._store.client(), [experiment_id], query)


def job_identity(record: Record) -> tuple[str, str | None, str | None]:
    """Records that share this are of the same job."""
    return record.experiment, record.tags.get("setting"), record.params.get("seed")


def _is_whole(run: Run) -> bool:
    """Any program may mark a run FINISHED."""
    return "termination" in run.data.tags and "objective" in run.data.metrics

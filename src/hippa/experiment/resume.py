"""`resume=true`: finding the jobs that have finished before."""

from collections import Counter
from functools import cache

from hippa.tracking.provenance import code_differs
from hippa.tracking.reader import Run, search_all
from hippa.tracking.record import Record
from hippa.tracking.store import Store

FINISHED = "attributes.status = 'FINISHED'"


class EarlierRuns:
    """An experiment's finished runs, and how they differ from the jobs that are looked up."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._search = cache(self._search_once)
        self._changes: Counter[str] = Counter()

    def find(self, record: Record, experiment_id: str) -> Record | None:
        """The newest finished run with this config, seed and data. Its curve has only the final metrics."""
        runs = self._search(experiment_id, f"tags.setting = '{record.tags['setting']}' and {FINISHED}")
        for run in reversed(runs):
            if run.data.params.get("seed") == record.params["seed"]:
                self._changes["code"] += code_differs(run.data.tags, record.tags)
                name, tags, final = run.info.run_name, run.data.tags, run.data.metrics
                return Record("", record.experiment, name, {}, tags, "FINISHED", [final])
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
        # A run from before there was a choice of model has no such param. Other models differ in their keys.
        rest = {key: value for key, value in record.params.items() if key not in ("data.sha256", "model")}
        return any(rest.items() <= run.data.params.items() for run in runs)

    def _search_once(self, experiment_id: str, query: str) -> list[Run]:
        with self._store.explained():
            return search_all(self._store.client(), [experiment_id], query)

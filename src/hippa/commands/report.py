"""`hippa report`: tables and figures from the runs."""

from argparse import Namespace

from hippa.report.page import write_report
from hippa.report.ranking import rankings
from hippa.report.study import Study
from hippa.tracking.reader import read_runs
from hippa.tracking.store import Store


def run(args: Namespace) -> int:
    """With no experiment named, it reports on that of the newest run."""
    store = Store(args.tracking_uri)
    studies = [Study(*read_runs(store, name)) for name in args.experiment or [None]]
    page = write_report(studies, args.out)
    for study in studies:
        missing = sum(stored.status != "FINISHED" for stored in study.runs)
        print(f"{study.name}: {len(study.runs)} runs, of which {missing} failed or did not finish")
        for ranking in rankings(study):
            print(f"{ranking.answer} {ranking.caution}".strip())
    print(f"Report: {page.resolve().as_uri()}")
    return 0

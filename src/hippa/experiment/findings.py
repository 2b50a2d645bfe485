"""What the theory, and the matcher, say of a run."""

from hippa.experiment.pipeline import Trial
from hippa.theory.runs import Findings, compare_rates, predicted_breakdown


def findings(trial: Trial, curve: list[dict[str, float]]) -> Findings:
    """The final metrics and the tags that do not come from the map itself."""
    found, constants = compare_rates(trial.problem, trial.solver, curve), trial.task.constants()
    found.tags["theory"] = constants.note
    if constants.kappa is not None and constants.gamma is not None:
        found.metrics |= {"kappa": constants.kappa, "gamma": constants.gamma}
    if trial.data.truth is not None:
        found.metrics |= predicted_breakdown(trial.problem, trial.data.train.target, trial.corrupted)
    if trial.matching is not None:
        found.metrics |= {
            "mismatch_fraction": trial.matching.share,
            "weighting_seconds": trial.matching_seconds,
        }
    return found

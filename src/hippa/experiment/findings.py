"""What the theory, and the weighting, say of a run."""

from dataclasses import dataclass, field

import numpy as np

from hippa.experiment.pipeline import Trial
from hippa.losses import SQC
from hippa.problems.distillation import Distillation
from hippa.problems.radial import Radial
from hippa.solvers.inner.exact import ExactStep
from hippa.solvers.proximal import ProximalPoint
from hippa.solvers.tolerances import Summable, Superlinear, Zero
from hippa.theory import observed_rate, predicted_rate
from hippa.theory.breakdown import breakdown_limit


@dataclass
class Findings:
    metrics: dict[str, float] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)


def findings(trial: Trial, curve: list[dict[str, float]]) -> Findings:
    problem, clean = trial.problem, trial.data.train.target
    constants = problem.constants(trial.x0)
    found = Findings(tags={"theory": constants.note})
    if constants.kappa is not None and constants.gamma is not None:
        found.metrics |= {"kappa": constants.kappa, "gamma": constants.gamma}
    if trial.weighing is not None:
        found.metrics |= {
            "mismatch_fraction": trial.weighing.share,
            "weighting_seconds": trial.weighing_seconds,
        }
        return found
    mismatched = trial.data.truth is not None and not np.array_equal(trial.corrupted, clean)
    if mismatched and isinstance(problem, Distillation) and isinstance(problem.loss, SQC):
        found.metrics["breakdown_limit"] = breakdown_limit(problem.loss, clean, trial.corrupted)
    if isinstance(problem, Radial) and isinstance(trial.solver, ProximalPoint):
        # The final row repeats the last step if refused ones followed it.
        errors = [curve[0]["rel_error"], *(row["rel_error"] for row in curve if "beta" in row)]
        floor = 500 * float(np.finfo(trial.x0.cpu().numpy().dtype).eps)
        rate = observed_rate(errors, floor)
        steps = [row for row in curve if "beta" in row and row["rel_error"] > floor]
        found.metrics["outer_steps"] = len(errors) - 1
        if rate.order is not None:
            found.metrics["observed_order"] = rate.order
        prediction = _beyond_theory(trial.solver, steps) or _prediction(problem, trial.solver)
        found.tags |= {"observed_rate": rate.kind, "predicted_rate": prediction}
    return found


def _beyond_theory(solver: ProximalPoint, steps: list[dict[str, float]]) -> str | None:
    if len({step["beta"] for step in steps}) > 1:
        return "none: beta varies"
    if solver.rule is None and not isinstance(solver.inner, ExactStep):
        return "none: no inexactness rule"
    if any(step.get("inexactness", 0) > step.get("tolerance", 0) for step in steps):
        return "none: a step missed its tolerance"
    return None


def _prediction(problem: Radial, solver: ProximalPoint) -> str:
    sharp = isinstance(problem.loss, SQC)
    schedule = solver.rule and solver.rule.schedule
    if schedule is None or isinstance(schedule, Zero):
        return str(predicted_rate(solver.p, growth=1 if sharp else 2))
    if isinstance(schedule, Summable):
        return "converges"
    if solver.p < 2 and not sharp:
        return "sublinear"
    keeps_order = isinstance(schedule, Superlinear) and solver.p > 2
    return f"{predicted_rate(solver.p) if keeps_order else 'linear'} or faster"

"""One cell of a sweep, as it runs in a worker."""

import json
import traceback
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from hippa.atomic import atomic_path
from hippa.errors import InputError
from hippa.experiment.outcome import Outcome
from hippa.experiment.settings import chosen_options, resolve

NAMED = ("optimizer", "problem", "loss")


@dataclass(frozen=True)
class Job:
    """The task that a launcher calls. It leaves its outcome in `folder`, where the sweep watches."""

    sweep: str
    axes: tuple[str, ...]
    folder: Path
    default_threads: int | None

    def __call__(self, config: DictConfig) -> None:
        # Imported here, so that the sweep's own process never loads torch.
        from hippa.experiment.tracked import run_tracked

        hydra = HydraConfig.get()
        choices = chosen_options(hydra.runtime.choices)
        overrides = dict(item.lstrip("+").partition("=")[::2] for item in hydra.overrides.task)
        words = [choices[group] for group in NAMED if choices[group] not in ("none", "distillation")]
        words += [f"{axis}={overrides[axis]}" for axis in self.axes if axis not in (*NAMED, "seed")]
        name = setting = " ".join(words)
        try:
            name += f" seed={config.seed}"
            outcome = run_tracked(
                resolve(config, choices, overrides), choices, name, self.sweep, self.default_threads
            )
            outcome = replace(outcome, setting=setting)
        except (InputError, OSError, OmegaConfBaseException) as error:
            outcome = Outcome(name, error=str(error))
        except Exception:
            outcome = Outcome(name, error=traceback.format_exc())
        with atomic_path(self.folder / f"{hydra.job.num:09}.json") as scratch:
            scratch.write_text(json.dumps(asdict(outcome)))

    def outcome_files(self) -> list[Path]:
        return sorted(self.folder.glob("*.json"))

    def outcomes(self) -> list[Outcome]:
        return [Outcome(**json.loads(path.read_text())) for path in self.outcome_files()]

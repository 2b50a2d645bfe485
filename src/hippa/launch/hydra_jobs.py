"""Composing and running one job of a sweep with Hydra, in whichever process is asked to."""

import os
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import cloudpickle
from hydra.core.hydra_config import HydraConfig
from hydra.core.singleton import Singleton
from hydra.core.utils import env_override, run_job, setup_globals
from hydra.types import HydraContext
from omegaconf import DictConfig, open_dict, read_write

from hippa.errors import InputError, summary_of
from hippa.experiment.config import JobConfig, job_config
from hippa.launch.guard import ProcessDied
from hippa.launch.hydra_errors import HYDRA_ERRORS, message_of
from hippa.launch.task_function import DiskFull, TaskFunction


@dataclass(frozen=True)
class ComposedJob:
    """A job as Hydra composed it. `pickled` is its whole config, so that it is composed only once."""

    number: int
    overrides: Sequence[str]
    config: JobConfig
    pickled: bytes


class HydraState:
    """Hydra's loader, callbacks, resolvers and the sweep's config, in a form that is cheap to send."""

    def __init__(self, context: HydraContext, sweep_config: DictConfig) -> None:
        self._here: tuple[HydraContext, DictConfig] | None = context, sweep_config
        self._pickled = cloudpickle.dumps((context, sweep_config, Singleton.get_state()))

    def __getstate__(self) -> dict[str, object]:
        return {"_here": None, "_pickled": self._pickled}

    def compose(
        self, swept: frozenset[str], saved_choices: Mapping[str, str], job: tuple[int, Sequence[str]]
    ) -> ComposedJob:
        """Compose a numbered job, and resolve it as it will be resolved when it runs."""
        (number, overrides), (context, sweep_config) = job, self._restored()
        try:
            config = context.config_loader.load_sweep_config(sweep_config, list(overrides))
            with open_dict(config):
                config.hydra.job.id = f"{config.hydra.job.name}_{number}"
                config.hydra.job.num = number
            pickled = cloudpickle.dumps(config)
            HydraConfig.instance().set_config(config)
            hydra = HydraConfig.get()
            with read_write(cast(DictConfig, hydra)):
                hydra.runtime.output_dir = os.path.abspath(f"{hydra.sweep.dir}/{hydra.sweep.subdir}")
            with env_override(config.hydra.job.env_set):
                return ComposedJob(number, overrides, job_config(config, swept, saved_choices), pickled)
        except HYDRA_ERRORS as error:
            raise InputError(message_of(error, sweep_config)) from error

    def run(self, job: tuple[TaskFunction, bytes]) -> None:
        """Run a composed job as every launcher does: in its directory, with its logging and callbacks."""
        (task, pickled), (context, _) = job, self._restored()
        run_job(task, pickle.loads(pickled), "hydra.sweep.dir", "hydra.sweep.subdir", context)

    def _restored(self) -> tuple[HydraContext, DictConfig]:
        return self._here or _restore(self._pickled)


def settle(task: TaskFunction, job: ComposedJob, error: BaseException | None) -> None:
    """Record the failure of a job that could not do so itself, given what its guarded run returned."""
    if isinstance(error, DiskFull):
        raise error
    if error is not None:
        causes = error.args if isinstance(error, ProcessDied) else [summary_of(error)]
        task.folder.fail(task.record(job.number, job.config), "FAILED", *causes)


@lru_cache(1)
def _restore(pickled: bytes) -> tuple[HydraContext, DictConfig]:
    """Once in a process, since Hydra then scans for its plugins again."""
    context, sweep_config, singletons = pickle.loads(pickled)
    Singleton.set_state(singletons)
    setup_globals()
    return context, sweep_config

"""Data sets whose code calls MLflow, as people's scripts do."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import mlflow
import numpy as np
from mlflow.entities import Metric

from hippa.data import Pairs, hold_out

CLIENT = mlflow.MlflowClient()  # Made on import, before any job.
POOL = ThreadPoolExecutor(1)  # It outlives each job.


def data(rng, how, **_):
    globals()[how]()
    source = rng.normal(size=(40, 3))
    return hold_out(Pairs(source, np.sin(source)), 0.2, rng)


def plain():
    mlflow.log_metric("first", 1)


def block():
    with mlflow.start_run(tags={"stage": "data"}):
        mlflow.log_metric("first", 1)
    with mlflow.start_run():
        mlflow.log_metric("second", 2)
    while mlflow.active_run():
        mlflow.end_run("FAILED")
    mlflow.log_metric("third", 3)


def thread():
    POOL.submit(mlflow.log_metric, "first", 1).result()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda step: mlflow.log_metric("second", step, step), range(8)))


def client():
    run_id = mlflow.active_run().info.run_id
    CLIENT.log_batch(run_id, [Metric("first", 1, 0, 0)], synchronous=False).wait()
    CLIENT.update_run(run_id, "FINISHED", "renamed")
    CLIENT.set_terminated(run_id)


def autolog():
    from sklearn.linear_model import Ridge

    mlflow.sklearn.autolog(log_models=False, log_datasets=False, silent=True)
    Ridge().fit(np.eye(3), [1, 2, 3])


def fit():
    from sklearn.linear_model import Ridge

    Ridge().fit(np.eye(3), [1, 2, 3])


def experiment():
    mlflow.set_experiment("other")
    mlflow.log_metric("first", 1)
    with mlflow.start_run(run_name="elsewhere"):
        mlflow.log_metric("second", 2)


def nested():
    with mlflow.start_run(nested=True, run_name="outer"):
        mlflow.log_param("fold", 0)
        with mlflow.start_run(nested=True, run_name="inner"):
            mlflow.log_text("hello", "note.txt")
    with mlflow.start_run(run_name="named"):
        mlflow.log_param("fold", 1)
    mlflow.log_metric("first", 1)
    POOL.submit(mlflow.start_run, run_name="left open").result()


def ours():
    mlflow.log_params({"loss.tau": 1.0, "seed": 0, "dtype": "half"})
    mlflow.log_metric("test_r2", 5, step=10**6)
    mlflow.set_tags({"setting": "mine", "mlflow.runName": "renamed"})
    mlflow.log_text("mine", "config.yaml")


def described():
    mlflow.log_param("data.draw", np.random.rand())


def process():
    subprocess.run([sys.executable, "-c", "import mlflow; mlflow.log_metric('first', 1)"], check=True)


def workers():
    joblib.Parallel(2)(joblib.delayed(mlflow.log_metric)("first", value) for value in [np.random.rand()])


def trace():
    mlflow.trace(abs)(-1)


class Doubles(mlflow.pyfunc.PythonModel):
    def predict(self, context, model_input: list[int], params=None):
        return [2 * value for value in model_input]


def model():
    mlflow.pyfunc.log_model(name="doubles", python_model=Doubles(), pip_requirements=[])


def reads():
    (earlier,) = mlflow.search_runs(experiment_names=["earlier"], output_format="list")
    mlflow.log_metric("first", mlflow.get_run(earlier.info.run_id).data.metrics["first"] + 1)


def dies():
    with mlflow.start_run():
        mlflow.log_metric("first", 1)
    if "offline-store" not in mlflow.get_tracking_uri() and not Path("go").exists():
        mlflow.start_run(nested=True)
        Path(f"waiting-{os.getpid()}").touch()
        os.read(os.pipe()[0], 1)

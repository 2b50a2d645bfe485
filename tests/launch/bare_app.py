"""The plainest Hydra application on our conf/. It prints each job's resolved config."""

import json

import hydra
from omegaconf import OmegaConf


@hydra.main(config_path="../../conf", config_name="config", version_base="1.3")
def show(config):
    print("CONFIG", json.dumps(OmegaConf.to_container(config, resolve=True)))


if __name__ == "__main__":
    show()

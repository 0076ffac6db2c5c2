import yaml
from dask.utils import parse_bytes

from tests.support import ROOT


def test_a_worker_is_told_all_of_its_containers_memory():
    items = yaml.safe_load((ROOT / "cluster" / "kubernetes.yaml").read_text())["items"]
    (workers,) = [item for item in items if item["metadata"]["name"] == "ghdask-worker"]
    (container,) = workers["spec"]["template"]["spec"]["containers"]
    options = dict(word.split("=", 1) for word in container["command"] if "=" in word)
    assert parse_bytes(options["--memory-limit"]) == parse_bytes(container["resources"]["limits"]["memory"])

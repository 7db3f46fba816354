from pathlib import Path

import pytest
import yaml

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def config():
    return yaml.safe_load((ROOT / "cluster.yaml").read_text())


def test_it_passes_rays_schema(config):
    from ray.autoscaler._private.util import prepare_config, validate_config

    prepared = prepare_config(config)
    validate_config(prepared)
    worker = prepared["available_node_types"]["worker"]
    assert worker["min_workers"] < worker["max_workers"]


def test_every_node_installs_the_checkout(config):
    assert all((ROOT / source).exists() for source in config["file_mounts"].values())
    (folder,) = {Path(target).parent for target in config["file_mounts"]}
    assert config["setup_commands"] == [f"pip install {folder}"]


def test_the_dashboard_listens_on_loopback(config):
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1].split()


def test_every_node_names_an_image_and_a_profile_that_the_manual_describes(config):
    manual = (ROOT / "docs/reference/clusters.md").read_text()
    for node in config["available_node_types"].values():
        assert node["node_config"]["ImageId"]
        assert f"| `{node['node_config']['IamInstanceProfile']['Name']}` |" in manual

"""Print pip constraints that pin each library to the lowest version that pyproject.toml allows."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["export"]:
    name, lowest = requirement.split(">=")
    print(f"{name.partition('[')[0]}=={lowest}")

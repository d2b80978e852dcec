"""Print pip constraints that hold stdm's own dependencies at their stated minimum versions."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    for requirement in project["dependencies"]:
        print(requirement.replace(">=", "=="))

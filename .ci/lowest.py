"""Print the package's dependencies, each pinned to the lowest version that it declares."""

import re
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    for requirement in project["project"]["dependencies"]:
        print("{}=={}".format(*re.split(">=|,", requirement)))

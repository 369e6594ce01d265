"""Print what the station and the EV depend on, given pyproject.toml."""

import sys
import tomllib
from pathlib import Path

# These would be most of the image, and the import rules keep them out of both programs.
COORDINATOR_ONLY = ("numpy", "scipy", "matplotlib", "daqp", "highspy")

project = tomllib.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["ocpp"] + extras["meter"] + extras["driver"]:
    if not requirement.startswith(COORDINATOR_ONLY):
        print(requirement)

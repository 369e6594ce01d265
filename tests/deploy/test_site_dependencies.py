"""deploy/site asks for what the project asks for, less the laboratory."""

import re
import tomllib

from tests.deploy.checkout import ROOT

LABORATORY = {"daqp", "highspy", "matplotlib", "numpy", "psutil", "scipy", "tqdm"}


def declared(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


def test_the_lean_install_has_every_extra_with_the_same_bounds():
    whole = declared(ROOT)
    lean = declared(ROOT / "deploy" / "site")
    extras = [needed for name, needed in whole["optional-dependencies"].items() if name != "dev"]
    everything = set(whole["dependencies"]).union(*extras)
    for_a_site = {each for each in everything if re.match(r"[\w-]+", each)[0] not in LABORATORY}
    assert set(lean["dependencies"]) == for_a_site
    assert lean["requires-python"] == whole["requires-python"]
    assert lean["scripts"] | {"coordinator": whole["scripts"]["coordinator"]} == whole["scripts"]

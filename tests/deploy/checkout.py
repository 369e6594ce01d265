"""Work on a copy of the sources, so that a test leaves the checkout as it found it."""

import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def output_of(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, f"{command}\n{result.stdout[-4000:]}\n{result.stderr[-4000:]}"
    return result.stdout


def copy_sources(folder):
    """Copy the files that git would take, as they are now, committed or not."""
    listed = output_of(
        "git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT
    )
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    return folder


def git_url(sources):
    """Make a repository of a copy."""
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=Sources"]):
        output_of("git", *identity, *step, cwd=sources)
    return f"git+{sources.as_uri()}"


def install_release(release, folder):
    """Return its folder of programs. It borrows the libraries of this environment."""
    archive = ["git", "archive", "--output", folder / "release.tar", release]
    if subprocess.run(archive, cwd=ROOT, capture_output=True).returncode:
        pytest.skip(f"this copy has no git history that reaches {release}")
    output_of(sys.executable, "-m", "venv", folder / "venv")
    programs = folder / "venv" / "bin"
    output_of(programs / "pip", "install", "--no-deps", folder / "release.tar", cwd=folder)
    [packages] = (folder / "venv").glob("lib/*/site-packages")
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    where = output_of(programs / "python", "-c", "import bitcharge as b; print(b)", cwd=folder)
    assert str(packages) in where
    return programs

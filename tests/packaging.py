"""Install the committed tree in three ways, and use each outside the checkout.

It needs a package index, so it is `make packaging` and no part of `make test`.
"""

import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

from robustctl.registry import METHODS
from tests.running import ROOT


def run(*command, cwd):
    return subprocess.run(
        list(map(str, command)), cwd=cwd, check=True, stdout=subprocess.PIPE
    ).stdout


def try_install(folder, *requirements):
    venv.create(folder / "venv", with_pip=True)
    pip, robustctl = (folder / "venv" / "bin" / name for name in ("pip", "robustctl"))
    run(pip, "install", "--quiet", *requirements, cwd=folder)
    assert list(folder.glob("venv/lib/*/site-packages/robustctl/py.typed"))
    for method in METHODS:
        (folder / f"{method}.yaml").write_bytes(run(robustctl, "init", method, cwd=folder))
        run(robustctl, method, f"{method}.yaml", "--plot", "--out", method, cwd=folder)
        assert b"Warning: Some tables" not in (folder / method / "report.txt").read_bytes()
        run(robustctl, "verify", method, cwd=folder)
    run(robustctl, "sweep", "margin.yaml", "--vary", "controller=1,2", "--plot", cwd=folder)
    run(robustctl, "export", "musyn", "--to", "mat", "--dt", "0.01", cwd=folder)
    run(robustctl, "schema", cwd=folder)
    print(f"{folder.name}: ok", flush=True)


def main():
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    lowest = [requirement.replace(">=", "==") for requirement in declared]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run("git", "clone", "--quiet", ROOT, "clone", cwd=scratch)
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "./clone", cwd=scratch)
        (wheel,) = scratch.glob("*.whl")
        try_install(scratch / "wheel", wheel)
        try_install(scratch / "git", f"git+{ROOT.as_uri()}")
        try_install(scratch / "lowest", wheel, *lowest)


if __name__ == "__main__":
    main()

"""Print the tables of docs/benchmarks.md: python -m tests.benchmarks [NAME[:ROW,...] ...]

The benchmarks `release` and `growth` name their rows.
"""

import os
import sys
import traceback
from importlib import import_module
from pathlib import Path

from tests.benchmarks.harness import one_line

VERDICTS = {True: "met", False: "**missed**", None: "not compared"}


def print_table(name, picked):
    module = import_module(f"tests.benchmarks.bench_{name.replace('-', '_')}")
    known = getattr(module, "ROWS", ())
    if unknown := [row for row in picked if row not in known]:
        sys.exit(f"{name} has no row {unknown[0]}; there are: {', '.join(known) or 'no names'}")
    headings = getattr(module, "HEADINGS", ("task", "robustctl", "peer", "target"))
    print(f"| {' | '.join(headings)} | |\n| --- | --- | --- | --- | --- |")
    for row in module.rows(*picked):
        cells = row.task, row.ours, row.peer, row.target, VERDICTS[row.met]
        print(f"| {' | '.join(cells)} |", flush=True)


def main(arguments):
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    paths = Path(__file__).parent.glob("bench_*.py")
    every = sorted(path.stem.removeprefix("bench_").replace("_", "-") for path in paths)
    asked = [each.replace("_", "-").partition(":") for each in arguments or every]
    if unknown := [name for name, _, _ in asked if name not in every]:
        sys.exit(f"no benchmark {unknown[0]}; there are: {', '.join(every)}")
    stopped = []
    for name, _, picked in asked:
        print(f"\n## {name}\n", flush=True)
        try:
            print_table(name, picked.split(",") if picked else [])
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as error:  # The other tables do not depend on this one.
            traceback.print_exc()
            print(f"| the rest of this table | stopped ({one_line(error)}) | | | not compared |")
            stopped.append(name)
    if stopped:
        sys.exit(f"stopped early: {', '.join(stopped)}")


if __name__ == "__main__":
    main(sys.argv[1:])

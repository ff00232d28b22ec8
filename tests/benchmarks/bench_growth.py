"""CPU seconds and peak memory of whole processes, at a usual size and at ten times that size."""

from pathlib import Path
from tempfile import TemporaryDirectory

from tests.benchmarks import problems
from tests.benchmarks.harness import (
    ROOT,
    Row,
    compile_package,
    duration,
    problem_file,
    whole_process,
)

HEADINGS = "task", "usual", "ten times", "the algorithm's time and memory"
ALLOWANCE = 1.2  # for the caches, which hold less of a larger problem
PATIENCE = 60  # CPU seconds

# The task, its usual size, the command, its problem, and the powers of the size in time and memory.
ROWS = {
    "loopshape-states": (
        "`loopshape`, states",
        20,
        "solve",
        lambda _, n: problems.heat_rod(n),
        3,
        2,
    ),
    "mu-states": ("`mu`, states", 20, "solve", lambda _, n: problems.flexible_structure(n), 3, 2),
    "validate-states": ("`validate`, states", 200, "validate", problems.rod_in_file, 2, 2),
    "parameters": (
        "`margin`, parameters",
        10,
        "solve",
        lambda _, n: problems.affine_polynomial(n),
        2,
        1,
    ),
    "rows": ("`loopshape`, rows of a table", 30_000, "solve", problems.bode_file, 1, 1),
    "samples": (
        "`loopshape`, samples of a model",
        100_000,
        "solve",
        lambda _, n: _sampled(n),
        1,
        1,
    ),
    "plants": ("`loopshape`, plants", 5, "solve", lambda _, n: problems.many_plants(n), 1, 1),
}


def _sampled(points):
    return problems.PI | {
        "plant": "1/(s + 1)^3",
        "frequencies": {"from": 0.01, "to": 100, "points": points},
    }


def rows(*names):
    with TemporaryDirectory() as name:
        folder = Path(name)

        def measured(command, keys):
            command = keys["method"] if command == "solve" else command
            return whole_process(ROOT, folder, command, problem_file(folder, keys), limit=PATIENCE)

        compile_package(ROOT, folder)
        measured("solve", problems.heat_rod(3))
        for task, size, command, problem, time, memory in map(ROWS.get, names or ROWS):
            usual, grown = (measured(command, problem(folder, n)) for n in (size, 10 * size))
            slower, larger = grown.seconds / usual.seconds, grown.megabytes / usual.megabytes
            met = slower <= ALLOWANCE * 10**time and larger <= ALLOWANCE * 10**memory
            yield Row(
                f"{task}: {size:,} and {10 * size:,}",
                _cost(usual),
                f"{_cost(grown)} ({slower:.2g}x, {larger:.2g}x)",
                f"{10**time}x, {10**memory}x",
                met and not (usual.exit_code or grown.exit_code),
            )


def _cost(run):
    fault = f", exit code {run.exit_code}" if run.exit_code else ""
    return f"{duration(run.seconds)}, {run.megabytes:.0f} MB{fault}"

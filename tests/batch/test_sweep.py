import json
import os
import signal
from pathlib import Path

import pytest

from tests.running import csv_rows, invoke, started, wait_until


@pytest.fixture
def problem(tmp_path):
    """s^2 + c s + k, with c and k known to 1 and 0.5: the box factor is min(c, 2 k)."""
    (tmp_path / "plant.json").write_text('{"tf": "1/(s^2 + c*s)"}')
    keys = {
        "method": "margin",
        "title": "$x^$",
        "constants": {"c0": 2, "k0": 2},
        "parameters": {"c": {"range": ["c0-1", "c0+1"]}, "k": {"range": ["k0-0.5", "k0+0.5"]}},
        "plant": {"file": "plant.json"},
        "controller": "k",
    }
    (tmp_path / "problem.yaml").write_text(json.dumps(keys))
    return tmp_path / "problem.yaml"


def test_each_point_is_a_row_whatever_the_number_of_workers(problem, tmp_path):
    grid = ("--vary", "constants.c0=0.5,3,1/0,5", "--vary", "constants.k0=1:4:3:log", "--plot")
    for jobs in "12":
        assert invoke("sweep", problem, *grid, "-j", jobs, "--out", tmp_path / jobs).exit_code == 2
    assert (tmp_path / "1/sweep.csv").read_bytes() == (tmp_path / "2/sweep.csv").read_bytes()
    rows = csv_rows(tmp_path / "1/sweep.csv")
    assert list(rows[0])[:3] == ["constants.c0", "constants.k0", "status"]
    assert [row["status"] for row in rows[::3]] == ["failed", "ok", "error", "ok"]
    assert "with constants.c0=1/0" in rows[6]["message"]
    for row in rows[:6] + rows[9:]:
        expected = min(float(row["constants.c0"]), 2 * float(row["constants.k0"]))
        assert float(row["box.lower"]) == pytest.approx(expected)
    assert (tmp_path / "1/sweep.png").read_bytes().startswith(b"\x89PNG")


def test_cases_may_name_files_and_their_documents_verify(problem, tmp_path):
    (tmp_path / "slow.json").write_text('{"tf": "1/(s^2 + (c-0.5)*s)"}')
    (tmp_path / "cases.csv").write_text("title,plant.file\n=A1,plant.json\nb,slow.json\nc,no.json")
    options = ("--set", "sweep.cases=cases.csv", "--documents", "--plot", "-j1", "--out", tmp_path)
    invoke("sweep", problem, *options)
    rows = csv_rows(tmp_path / "sweep.csv")
    assert [float(row["box.lower"]) for row in rows[:2]] == pytest.approx([2, 1.5])
    assert (rows[0]["title"], rows[2]["status"]) == ("'=A1", "error")
    assert invoke("verify", tmp_path / "points" / "1.json").exit_code == 0
    assert (tmp_path / "sweep.svg").exists()


def test_changed_data_is_noticed_and_nothing_is_lost(problem, tmp_path):
    def sweep():
        run = invoke("sweep", problem, "--vary", "constants.k0=2,3", "-j1", "--out", tmp_path)
        return run, float(csv_rows(tmp_path / "sweep.csv")[0]["box.lower"])

    sweep()
    problem.write_text(f"# A comment changes nothing.\n{problem.read_text()}")
    assert "2 of them from before" in sweep()[0].stdout
    original = (tmp_path / "plant.json").read_text()
    (tmp_path / "plant.json").write_text(original.replace("c*s", "(c+1)*s"))
    run, box = sweep()
    assert ("changed" in run.stderr, "before" in run.stdout, box) == (True, False, pytest.approx(3))
    assert len(csv_rows(tmp_path / "previous" / "sweep.csv")) == 2
    (tmp_path / "plant.json").write_text(original)
    run, box = sweep()
    assert ("2 of them from before" in run.stdout, box) == (True, pytest.approx(2))


def living_in_session(session):
    found = []
    for path in Path("/proc").glob("[0-9]*/stat"):
        try:
            state, _, _, theirs, *_ = path.read_text().rpartition(")")[2].split()
        except (OSError, ValueError):
            continue
        found += [path] if int(theirs) == session and state != "Z" else []
    return found


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_sweep_resumes_without_redoing_its_rows(problem, tmp_path, how):
    command = ("sweep", problem, "--vary", "constants.k0=1:2:300", "-j1", "--out", tmp_path)
    process = started(*command)
    wait_until(lambda: len(csv_rows(tmp_path / "sweep.csv")) > 2)
    process.send_signal(signal.SIGSTOP)
    assert "is running now" in invoke(*command).stderr
    # Ctrl-C reaches the whole group; kill -9 reaches one process, and orphans the workers.
    (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)
    process.send_signal(signal.SIGCONT)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode == (3 if how == signal.SIGINT else -how)
    wait_until(lambda: not living_in_session(process.pid))

    (journal,) = (tmp_path / ".journal").glob("*.jsonl")
    kept = journal.read_text().replace("The loop", "Kept: the loop")
    journal.write_text(f'{kept}{{"point": 299, "sta')
    assert 2 < kept.count("\n") < 300
    assert invoke(*command).exit_code == 0
    rows = csv_rows(tmp_path / "sweep.csv")
    assert [int(row["point"]) for row in rows] == list(range(300))
    assert sum(row["message"].startswith("Kept") for row in rows) == kept.count("\n")

"""Jobs that hang or crash, here and on a Dask cluster on the loopback interface."""

import json
import os
import socket
import subprocess
import sys
from dataclasses import replace

import psutil
import pytest

from robustctl.batch import pools, worker
from robustctl.batch.dispatch import Crew, dispatch
from robustctl.reader.source import Source
from tests.batch.troubled import Endless, outcomes
from tests.running import PROBLEMS, ROOT, csv_rows, invoke, started, wait_until


@pytest.mark.slow
def test_a_job_that_hangs_or_kills_its_worker_spoils_only_its_own_row(monkeypatch):
    monkeypatch.setattr(worker, "GRACE_SECONDS", 0.2)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    found = outcomes(["hang", *["fine"] * 30, "crash", *["fine"] * 10], Crew(2))
    assert [index for index, (status, _) in enumerate(found) if status != "ok"] == [0, 31]
    assert (found[0][0], found[31][0]) == ("inconclusive", "inconclusive")
    assert "time_limit" in found[0][1]
    assert "died" in found[31][1]


@pytest.fixture
def cluster(tmp_path):
    """The workers run in a folder of their own, where no relative path of a problem exists."""
    (tmp_path / "elsewhere").mkdir()
    card, processes = tmp_path / "scheduler.json", []

    def start(program, *options):
        common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *common, *options]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        where = {"cwd": tmp_path / "elsewhere", "env": environment, "start_new_session": True}
        processes.append(subprocess.Popen(command, stderr=subprocess.DEVNULL, **where))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", card)
        wait_until(lambda: card.exists() and card.read_text().rstrip().endswith("}"))
        address = json.loads(card.read_text())["address"]
        start("worker", address, "--nthreads", "1", "--no-nanny")
        start("worker", address, "--nthreads", "1", "--nanny")
        from distributed import Client

        with Client(address) as client:
            client.wait_for_workers(2, 120)
        yield address, *processes[:2]
    finally:
        for process in processes:
            if process.poll() is None:
                os.killpg(process.pid, 9)
            process.wait()


@pytest.mark.slow
def test_a_cluster_gives_the_local_rows_though_a_worker_is_killed(cluster, tmp_path):
    address, _, victim = cluster
    (tmp_path / "plant.json").write_text('{"num": [1], "den": [1, [1, 2], [2, 3]]}')
    (tmp_path / "p.yaml").write_text("method: margin\nplant: {file: plant.json}")
    command = ("sweep", "p.yaml", "--vary", "controller=1:2:40", "--out")
    remote = started(*command, "remote", "--scheduler", address, cwd=tmp_path)
    wait_until(lambda: len(csv_rows(tmp_path / "remote" / "sweep.csv")) > 2)
    victim.kill()
    assert len(csv_rows(tmp_path / "remote" / "sweep.csv")) < 40
    assert (remote.communicate()[1], remote.returncode) == ("", 0)
    started(*command, "local", "-j1", cwd=tmp_path).communicate()
    assert csv_rows(tmp_path / "remote" / "sweep.csv") == csv_rows(tmp_path / "local" / "sweep.csv")

    found = outcomes(["crash", "fine"], Crew(scheduler=address))
    assert [status for status, _ in found] == ["inconclusive", "ok"]


@pytest.mark.slow
def test_a_lost_scheduler_stops_a_sweep_that_then_resumes(cluster, tmp_path):
    address, scheduler, _ = cluster
    (tmp_path / "p.yaml").write_text("method: margin\nplant: {num: [1], den: [1, [1, 2], [2, 3]]}")
    command = ("sweep", tmp_path / "p.yaml", "--vary", "controller=1:2:150", "--out", tmp_path)
    remote = started(*command, "--scheduler", address)
    wait_until(lambda: len(csv_rows(tmp_path / "sweep.csv")) > 2)
    scheduler.kill()
    shown, errors = remote.communicate(timeout=120)
    assert (errors, remote.returncode) == ("", 3)
    assert "the scheduler" in " ".join(shown.split())
    kept = len(csv_rows(tmp_path / "sweep.csv"))
    assert f"150 of 150 points, {kept} of them from before" in invoke(*command, "-j1").stdout


@pytest.mark.slow
def test_an_interrupt_stops_the_jobs_on_a_cluster(cluster, tmp_path):
    crew = Crew(scheduler=cluster[0])
    marks = [tmp_path / f"{index}.pid" for index in range(4)]

    def running():
        return [int(text) for mark in marks if mark.exists() and (text := mark.read_text())]

    jobs = (Endless(0, Source.of({"title": str(mark)}, "p"), "figures") for mark in marks)
    stopped = dispatch(jobs, replace(crew, cancelled=lambda: len(running()) == 2), pytest.fail)
    assert stopped == "Interrupted."
    wait_until(lambda: not any(map(psutil.pid_exists, running())), 30)
    assert [status for status, _ in outcomes(["fine"] * 4, crew)] == ["ok"] * 4
    assert len(running()) == 2


def test_an_absent_scheduler_is_an_error(monkeypatch):
    monkeypatch.setattr(pools, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        run = invoke("run", PROBLEMS / "margin" / "satellite.yaml", "--scheduler", address)
    assert run.exit_code == 2
    assert "cannot connect" in run.stderr

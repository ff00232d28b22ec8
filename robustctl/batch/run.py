"""Solve many problem files, each by its own method."""

import os
import re
from collections.abc import Sequence
from pathlib import Path, PurePath

from robustctl.batch.dispatch import Crew, dispatch
from robustctl.batch.job import Finished, Job, Output, with_its_data
from robustctl.outcome import Status
from robustctl.reader.discovery import find_problems
from robustctl.reader.source import Source
from robustctl.registry import METHODS
from robustctl.report import folder
from robustctl.report.summary import Entry

SUMMARY_CSV, SUMMARY_MARKDOWN = "summary.csv", "summary.md"


def run_files(
    paths: Sequence[Path], overrides: Sequence[str], crew: Crew, out: Path | None, plot: bool
) -> list[Entry]:
    """All input is read before anything is solved, so the order of solving cannot matter."""
    found = find_problems(paths, overrides)
    output: Output = "figures" if out is None else "plots" if plot else "folder"
    jobs = [Job(i, with_its_data(source), output) for i, source in enumerate(found.values())]
    problems, entries = list(found.items()), {}
    names = _folder_names([Path(os.path.abspath(path)) for path in found])

    if out:
        for name in names:
            folder.set_aside(out / name)

    def keep(results: list[Finished]) -> None:
        for each in results:
            if out:
                folder.prepare(out / names[each.index])
                folder.write_files(out / names[each.index], each.files)
            path, source = problems[each.index]
            title = source.data.get("title") if isinstance(source, Source) else None
            own = str(names[each.index]) if folder.PAGE in each.files else ""
            entries[each.index] = _entry(str(path), str(title or ""), each, own)
        crew.progress(len(entries), len(jobs))

    crew.progress(0, len(jobs))
    reason = dispatch(iter(jobs), crew, keep)
    unfinished = (job for job in jobs if job.index not in entries)
    keep([job.unsolved(Status.INCONCLUSIVE, f"Not solved. {reason}") for job in unfinished])
    return [entries[job.index] for job in jobs]


def _entry(problem: str, title: str, finished: Finished, own_folder: str) -> Entry:
    paths = METHODS[finished.method].headline if finished.method in METHODS else ()
    headline = {path: finished.figures[path] for path in paths if path in finished.figures}
    return Entry(
        *(problem, title, finished.method, finished.status),
        *(finished.message, finished.warnings, headline, finished.seconds),
        folder=own_folder,
    )


def _folder_names(paths: Sequence[PurePath]) -> list[Path]:
    """Each absolute path below the folder that they share, without its suffix, and no two alike.

    Paths on several drives share none, and each drive's name is then a folder.
    """
    shared = next((x for x in paths[0].parents if all(x in path.parents for path in paths)), None)
    taken, names = {folder.PREVIOUS, folder.INDEX, SUMMARY_CSV, SUMMARY_MARKDOWN}, []
    for path in paths:
        drive = [] if shared else re.findall(r"\w+", path.drive)
        below = path.parent.relative_to(shared or path.anchor)
        name = stem = str(Path(*drive, *below.parts, path.stem))
        copies = 1
        while name.casefold() in taken:
            copies += 1
            name = f"{stem}-{copies}"
        taken.add(name.casefold())
        names.append(Path(name))
    return names

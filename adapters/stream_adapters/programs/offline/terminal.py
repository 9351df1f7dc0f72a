"""What `analyze` shows: a progress bar on a terminal, and a few lines for each recording."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from stream_adapters.host.compiling import compile_once
from stream_adapters.host.text import printable
from stream_adapters.programs.offline.batch import Finished, attempt, in_processes, on_cluster
from stream_adapters.programs.offline.job import Job, Outcome, Progress, run_job
from stream_adapters.views.summary_text import summary_lines
from stream_engine.errors import InputError
from stream_engine.events import CHANNELS
from stream_engine.signals.stage import CHANNEL_NAMES


@contextmanager
def _progress_bar(description: str) -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(printable(description, 30), total=1)
        yield lambda share: bar.update(task, completed=share)


def _say(*lines: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    text = "\n".join(map(printable, lines))
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _show(job: Job, outcome: Outcome) -> None:
    channels = outcome.summary["channels"]
    derives = outcome.summary["settings"]["resp"]["kind"] == "ecg"
    absent = {"resp": "derived from the ECG" if derives else "none"}
    absent |= {} if "rr" in channels else {"ecg": "none"}
    _say(
        f"{job.files.path}" + (" (already analysed: results kept)" if outcome.was_done else ""),
        *(
            f"  {CHANNEL_NAMES[role]}: {text}"
            for role in ("rr", *CHANNELS)
            if (text := channels.get(role, absent.get(role)))
        ),
        *(f"  Note: {remark}" for remark in outcome.remarks),
        *summary_lines(outcome.summary),
        f"Report: {outcome.report}",
    )


def _in_turn(jobs: Sequence[Job], advance: Progress) -> Iterator[Finished]:
    for done, job in enumerate(jobs):

        def within(share: float, done: int = done) -> None:
            if advance:
                advance((done + share) / len(jobs))

        yield job, attempt(job, within)


def run_and_show(jobs: Sequence[Job], processes: int, scheduler: str | None) -> None:
    """Run every job and show its summary. If any failed, end with an error that names them."""
    if len(jobs) == 1 and scheduler is None:
        with _progress_bar(jobs[0].files.path.name) as advance:
            outcome = run_job(jobs[0], advance)
        _show(jobs[0], outcome)
        return
    failures = []
    with _progress_bar(f"{len(jobs)} recordings") as advance:
        if scheduler is not None:
            results = on_cluster(jobs, scheduler)
        elif processes > 1:
            compile_once()
            results = in_processes(jobs, min(processes, len(jobs)))
        else:
            results = _in_turn(jobs, advance)
        for done, (job, result) in enumerate(results, 1):
            if isinstance(result, str):
                failures.append(printable(result))
                _say(f"{job.files.path}: failed, see below", "")
            else:
                _show(job, result)
                _say("")
            if advance:
                advance(done / len(jobs))
    _say(f"{len(jobs) - len(failures)} of {len(jobs)} recordings are analysed.")
    if failures:
        raise InputError("\n".join(sorted(failures)))

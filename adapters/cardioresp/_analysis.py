"""`analyze`: keywords become the command's own flags, and the command's own job is run."""

import shutil
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from cardioresp._result import Result, import_pandas
from stream_engine.errors import InputError

if TYPE_CHECKING:
    from stream_adapters.programs.offline.job import Job

_FOR_BATCHES = ("--jobs", "--scheduler")


def analyze(
    recording: Any = None,
    /,
    *,
    ecg: Any = None,
    resp: Any = None,
    pressure: Any = None,
    fs: float | Mapping[str, float] | None = None,
    out: str | PathLike[str] | None = None,
    **options: Any,
) -> Result:
    """Analyse one recording, as `cardioresp analyze` does.

    `recording` is a path or an MNE `Raw`, and `ecg`, `resp` and `pressure` may then name its
    channels. Without it they are arrays that begin together, sampled at `fs`: one rate in Hz, or
    one for each, as in `{"ecg": 500, "resp": 25}`.

    The results are also kept in the folder `out`, if one is given. Any other option of the command
    is a keyword: `resp_kind="flow"`, `surrogates=0`, `marks="events.tsv"`, `from_="0:10:00"`.
    """
    from cardioresp._arrays import bundle_arrays, bundle_raw
    from stream_adapters.programs.offline.job import run_job

    pandas = import_pandas()
    channels = {"ecg": ecg, "resp": resp, "pressure": pressure}
    if recording is not None:
        if fs is not None:
            raise InputError("fs is for arrays: for a file that states no rate, give rate=")
        if not all(isinstance(name, str | int | None) for name in channels.values()):
            raise InputError("give a recording or arrays, not both: its channels go by their names")
    with TemporaryDirectory(prefix="cardioresp-") as name:
        scratch, is_file = Path(name), isinstance(recording, str | PathLike)
        if is_file:
            path, names = Path(recording).expanduser(), channels
        elif recording is None:
            path, names = bundle_arrays(scratch, channels, fs), {}
        else:
            path, names = bundle_raw(scratch, recording, channels, options)
        if isinstance(options.get("marks"), pandas.DataFrame):
            options["marks"].to_csv(scratch / "marks.tsv", sep="\t", index=False, na_rep="n/a")
            options["marks"] = scratch / "marks.tsv"
        folder = scratch / "results" if out is None else Path(out).expanduser()
        outcome = run_job(_job(path, {**names, **options, "out": folder}))
        if not is_file and out is not None:
            shutil.move(path, folder / path.name)  # where `view` finds the signals
        return Result(folder, outcome.remarks)


def _words(flag: str, value: Any, is_switch: bool) -> Iterator[str]:
    if is_switch:
        yield from [flag] if value else []
    elif isinstance(value, list | tuple):
        items = list(map(str, value))
        yield from (f"{flag}={item}" for item in (items if flag == "--with" else [",".join(items)]))
    elif value is not None:
        yield f"{flag}={value}"


def _job(path: Path, options: Mapping[str, Any]) -> "Job":
    import typer

    from stream_adapters.cli.analyze import plan

    app = typer.Typer(add_completion=False)
    app.command()(plan)
    command = typer.main.get_command(app)
    flags = {flag: getattr(p, "is_flag", False) for p in command.params for flag in p.opts}
    words: list[str] = []
    for keyword, value in options.items():
        flag = "--" + keyword.removesuffix("_").replace("_", "-")
        if flag not in flags or flag in _FOR_BATCHES:
            raise TypeError(f"analyze() got an unexpected keyword argument {keyword!r}")
        words += _words(flag, value, flags[flag])
    try:
        with command.make_context("analyze", [*words, "--", str(path)]) as context:
            jobs: list[Job] = command.invoke(context)[0]
    except typer.BadParameter as error:
        raise InputError(error.format_message()) from None
    if len(jobs) > 1:
        raise InputError(f"{path} holds {len(jobs)} recordings: analyse them one at a time")
    return jobs[0]

"""The flags that `run` and `analyze` share, and how they change the settings."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import typer

from stream_engine.errors import InputError
from stream_engine.settings import RespKind, Settings

Estimator = Literal["strict", "crossing"]

RespKindFlag = Annotated[
    RespKind | None,
    typer.Option("--resp-kind", help="The respiration sensor.", show_default="belt"),
]
InvertRespFlag = Annotated[
    bool, typer.Option("--invert-resp", help="Inspiration goes down in the raw signal.")
]
SurrogatesFlag = Annotated[
    int | None,
    typer.Option(
        "--surrogates",
        metavar="N",
        help="Surrogates in each test of chance; 0 turns the tests off.",
        show_default=str(Settings.surrogates),
    ),
]
TimezoneFlag = Annotated[
    str | None,
    typer.Option(
        "--timezone",
        metavar="ZONE",
        help="Zone of clock times, such as Europe/Rome.",
        show_default="this machine's",
    ),
]
EstimatorFlag = Annotated[
    Estimator | None,
    typer.Option(
        "--estimator",
        help="'crossing' lets lags cross breath phases, and may reverse INS and EXP.",
        show_default="strict",
    ),
]
OrderFlag = Annotated[
    str | None,
    typer.Option(
        "--order",
        metavar="N|aic",
        help="Order of the rolling model.",
        show_default="4, or less for fast breathing",
    ),
]
ConditionsFlag = Annotated[
    str | None,
    typer.Option(
        "--conditions",
        metavar="A,B",
        help="The labels of marks that are conditions; '*' stands for any text.",
        show_default="all",
    ),
]
IgnoreMarksFlag = Annotated[
    str | None,
    typer.Option("--ignore-marks", metavar="A,B", help="Marks that do not even end a condition."),
]


def _delay(signal: str) -> Any:
    return typer.Option(metavar="S", min=-60, max=60, help=f"{signal} is recorded S seconds late.")


EcgDelayFlag = Annotated[float | None, _delay("The ECG")]
RespDelayFlag = Annotated[float | None, _delay("Respiration")]
PressureDelayFlag = Annotated[float | None, _delay("Pressure")]


def _given(**values: object) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _order(text: str | None) -> int | str | None:
    if text is None or text.lower() == "aic":
        return text and "aic"
    try:
        return int(text)
    except ValueError:
        raise InputError(f"--order must be a whole number or 'aic', not {text!r}") from None


def _labels(text: str | None) -> tuple[str, ...] | None:
    return None if text is None else tuple(filter(None, map(str.strip, text.split(","))))


def with_flags(
    settings: Settings,
    *,
    resp_kind: RespKind | None = None,
    invert_resp: bool = False,
    surrogates: int | None = None,
    timezone: str | None = None,
    estimator: Estimator | None = None,
    order: str | None = None,
    conditions: str | None = None,
    ignore_marks: str | None = None,
) -> Settings:
    """The settings, changed by those flags that were given."""
    rolling = _given(estimator=estimator, order=_order(order))
    if isinstance(rolling.get("order"), int):
        rolling["min_order"] = rolling["order"]
    labels = _given(labels=_labels(conditions), ignore=_labels(ignore_marks))
    return replace(
        settings,
        resp=replace(settings.resp, **_given(kind=resp_kind, invert=invert_resp or None)),
        rolling=replace(settings.rolling, **rolling),
        conditions=replace(settings.conditions, **labels),
        **_given(surrogates=surrogates, timezone=timezone),
    )

"""A recording in a few figures: the content of `summary.json`, and words for them.

A mean is over the windows or blocks that have the value, and the number of those stands beside it.
The mean of a `_significant` flag is the share of tests that passed, and is named `_share`.
Fits of different orders cannot be compared, so the phases' means are of the commonest order alone.
"""

import textwrap
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any, TypeAlias

from stream_adapters.host.text import printable
from stream_adapters.results.records import KIND_OF, SCHEMA_VERSION, iso_time
from stream_adapters.results.reflex import reflex_sentence
from stream_adapters.results.store import Results
from stream_engine.analyses.periods import RESOLVED, commonest_order, period_means
from stream_engine.analyses.pooling import Estimate, pool
from stream_engine.events import REASONS, Baroreflex, Epoch, Granger, Hourly, Rolling

Summary: TypeAlias = dict[str, Any]

PHASES = ("all", "ins", "exp")
BANDS = ("lf", "hf")
HOURLY_BANDS = ("vlf", "lf", "hf")
PERIODS = ("whole", "night", "day")
MAX_WARNINGS = 20
NOTABLE_SHARE = 0.1  # fewer windows than this can hardly move a mean
_NOT_AVERAGED = ("t", "t_start", "window_s", "asymmetry", "asymmetry_se")
_OVER_WINDOWS = ("asymmetry", "asymmetry_se", "asymmetry_significant", *RESOLVED)
_OF_CONDITIONS = (
    *("condition", "duration_s", "heart_rate", "breath_rate", "all_status", "all_reasons"),
    *(f"{phase}_coherence_breath" for phase in PHASES),
    *("asymmetry", "asymmetry_se"),
)
TRUE_RR_MS = (
    "CASE WHEN label = 'normal' OR label IN ('ectopic', 'irregular') THEN rr_ms END"  # likely first
)
"""In SQL, the intervals that are the heart's own and not a detector's mistake."""


def summarise(results: Results) -> Summary:
    header = results.header
    periods, rolling = _periods(results), _rolling(results)
    # The windows themselves say more than their hours, and exist before the first hour has closed.
    periods["whole"] |= {name: rolling[name] for name in _OVER_WINDOWS}
    summary = {
        "schema": f"cardioresp/summary/{SCHEMA_VERSION}",
        "version": header.version,
        "subject": header.subject,
        "source": header.source,
        "channels": dict(header.channels),
        "start": iso_time(0, header.start, results.zone),
        "duration_s": round(results.duration_s, 3),
        "first_s": _first_s(results),
        "interrupted": header.fingerprint is not None and not header.finished,
        "coverage": periods["whole"]["coverage"],
        **periods,
        "beats": _row(
            results,
            "beats",
            count="count(*)",
            normal_share="avg(label = 'normal')",
            heart_rate=f"60000 / avg({TRUE_RR_MS})",
        ),
        "breaths": _row(results, "breaths", count="count(*)", breath_rate="60 / avg(t_end - t)"),
        "rolling": rolling,
        "epochs": _blocks(results, Epoch),
        "granger": _blocks(results, Granger),
        "baroreflex": _blocks(results, Baroreflex),
        "conditions": _conditions(results),
        "warnings": _warnings(results),
    }
    if header.settings.resp.kind == "ecg":  # which gives a rate, but no single breaths
        summary["breaths"] = {"count": None, "breath_rate": rolling["breath_rate"]}
    summary["no_coherence"] = _why_no_coherence(summary, results)
    return summary | {"settings": asdict(header.settings)}


def _first_s(results: Results) -> float:
    """When the first beat or breath came: well after 0, if only a part was analysed."""
    sql = "SELECT min(t) AS t FROM beats UNION SELECT min(t) FROM breaths"
    return float(results.query(f"SELECT min(t) FROM ({sql})").fetchone()[0] or 0.0)


def _periods(results: Results) -> dict[str, Any]:
    means = period_means(list(results.events(Hourly)))
    return {name: asdict(getattr(means, name)) for name in PERIODS}


def _row(results: Results, table: str | None, /, **expressions: str) -> dict[str, Any]:
    row = results.query(f"SELECT {', '.join(expressions.values())} FROM {table}").fetchone()
    rounded = (float(f"{value:.7g}") if isinstance(value, float) else value for value in row)
    return dict(zip(expressions, rounded, strict=True))


def _means(results: Results, event_type: type) -> dict[str, str]:
    """The name and the SQL of the mean of each measure and flag."""
    kind, means = KIND_OF[event_type], {}
    for column in kind.columns:
        if column.held in (float, bool) and column.name not in _NOT_AVERAGED:
            name = column.name + ("_share" if column.held is bool else "")
            filled = column.name in results.filled_columns(kind)
            means[name] = f"avg({column.name})" if filled else "NULL"
    return means


def _verdicts(counts: Iterable[tuple[str, str, int]], total: int) -> dict[str, Any]:
    """The number of usable results, and how often each reason came up, the commonest first."""
    tallies: dict[str, Counter[str]] = {"caution": Counter(), "withheld": Counter()}
    for status, reasons, count in counts:
        if status in tallies:
            tallies[status].update(dict.fromkeys(reasons.split(";"), count))
        total -= count * (status == "withheld")
    return {"usable": total} | {key: dict(tally.most_common()) for key, tally in tallies.items()}


def _rolling(results: Results) -> dict[str, Any]:
    paired = {
        f"ins_exp_raw_difference_{band}": f"avg(ins_coherence_{band} - exp_coherence_{band})"
        for band in BANDS
    }
    means = _means(results, Rolling) | paired
    orders = _orders(results)
    order = commonest_order(orders) if orders else None
    if len(orders) > 1:
        means = {
            name: f"{sql} FILTER (WHERE all_order = {order})"
            if name.startswith(PHASES) and sql != "NULL"
            else sql
            for name, sql in means.items()
        }
    flat = _row(results, "rolling", windows="count(*)", **means)
    flat |= {"order": order, "orders": {str(key): count for key, count in orders.items()}}
    flat |= _asymmetry(results)
    verdicts = ", ".join(f"{phase}_status, {phase}_reasons" for phase in PHASES)
    doubtful = " OR ".join(f"{phase}_status != 'ok'" for phase in PHASES)
    sql = f"SELECT {verdicts} FROM rolling WHERE {doubtful}"
    counts = Counter(results.query(sql))
    phases = {}
    for index, phase in enumerate(PHASES):
        own = [name for name in flat if name.startswith(f"{phase}_") and "ins_exp_" not in name]
        seen = [(key[2 * index], key[2 * index + 1], count) for key, count in counts.items()]
        values = {name.removeprefix(f"{phase}_"): flat.pop(name) for name in own}
        phases[phase] = _verdicts(seen, flat["windows"]) | values
    return flat | phases


def _orders(results: Results) -> dict[int, int]:
    """The number of windows at each order; nothing where AIC chooses, and mixes them by design."""
    if results.header.settings.rolling.order == "aic":
        return {}
    sql = "SELECT all_order, count(*) FROM rolling WHERE all_order NOTNULL GROUP BY 1"
    return dict(results.query(sql).fetchall())


def _asymmetry(results: Results) -> dict[str, Any]:
    """Pooled from each estimate's first window, with the reasons that the windows gave."""
    estimates = results.query(
        "SELECT min(t) - window_s, min(t), asymmetry, asymmetry_se FROM rolling "
        "WHERE asymmetry NOTNULL GROUP BY asymmetry, asymmetry_se"
    )
    seen = results.query(
        "SELECT asymmetry_status, asymmetry_reasons, count(*) FROM rolling "
        "WHERE asymmetry_status NOTNULL GROUP BY 1, 2"
    ).fetchall()
    windows = _verdicts(seen, sum(count for *_, count in seen))
    return pool(map(Estimate._make, estimates)) | {"asymmetry_windows": windows}


def _blocks(results: Results, event_type: type) -> dict[str, Any]:
    table = KIND_OF[event_type].table
    means = _row(results, table, blocks="count(*)", **_means(results, event_type))
    seen = results.query(f"SELECT status, reasons, count(*) FROM {table} GROUP BY 1, 2")
    return means | _verdicts(seen, means["blocks"])


def _conditions(results: Results) -> list[dict[str, Any]]:
    """The headline values of each. The table has the rest."""
    cursor = results.query(f"SELECT {', '.join(_OF_CONDITIONS)} FROM conditions ORDER BY t")
    return [dict(zip(_OF_CONDITIONS, row, strict=True)) for row in cursor]


def _warnings(results: Results) -> list[dict[str, Any]]:
    """Each kind of warning once, with its first message."""
    rows = results.query(
        "SELECT code, count(*), min(t), message FROM events WHERE level != 'info' "
        "AND code NOT LIKE 'gap%' GROUP BY code ORDER BY min(t) LIMIT ?",
        MAX_WARNINGS,
    )
    return [dict(zip(("code", "count", "t", "message"), row, strict=True)) for row in rows]


def _why_no_coherence(summary: Summary, results: Results) -> str | None:
    rolling = summary["rolling"]
    if any(rolling[phase]["usable"] for phase in PHASES) or summary["whole"]["hours"]:
        return None
    lacks = [
        REASONS[code]
        for code, found in (("no_ecg", "beats"), ("no_respiration", "breaths"))
        if summary[found]["count"] == 0
    ]
    if not rolling["windows"]:
        needed_s = results.header.settings.rolling.warmup_s
        lacks.append(f"the first window needs more than {needed_s:g} s of signal")
    return "; ".join(lacks) or reasons_text(rolling["all"]["withheld"])


def reasons_text(codes: Iterable[str], most: int = 2) -> str:
    """The first few reason codes in plain words."""
    return "; ".join(REASONS.get(code, code) for code in list(codes)[:most])


def cautions(summary: Summary) -> list[str]:
    """Why to doubt the rolling means, where a reason touches a good part of their windows."""
    rolling = summary["rolling"]
    found = [f"{text}." for text in _notable(rolling["all"])]
    if len(orders := rolling.get("orders", ())) > 1:
        found.append(
            f"the means are of the {orders[str(rolling['order'])]:,} windows at order "
            f"{rolling['order']}, since other orders cannot be compared with it."
        )
    return found


def _notable(windows: Mapping[str, Any], but: Iterable[str] = ()) -> list[str]:
    return [
        f"{reasons_text([code])}, in {count / windows['usable']:.0%} of the usable windows"
        for code, count in windows["caution"].items()
        if code not in ("warming_up", *but) and count >= NOTABLE_SHARE * windows["usable"]
    ]


def reflex_finding(summary: Summary) -> str:
    """What the whole recording says about the heart's answer to inflow and outflow."""
    rolling = summary["rolling"]
    if not (windows := rolling.get("asymmetry_windows")) or not (
        windows["usable"] or windows["withheld"]
    ):
        return "An earlier release made these results, and did not compare inflow with outflow."
    if rolling["asymmetry"] is None:
        return f"Inflow and outflow cannot be compared: {reasons_text(windows['withheld'], 1)}."
    doubts = (f" Caution: {text}." for text in _notable(windows, but=rolling["all"]["caution"]))
    return f"{reflex_sentence(rolling['asymmetry'], rolling['asymmetry_se'])}." + "".join(doubts)


def duration_text(seconds: float) -> str:
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return "{} h {:02} min".format(*divmod(round(seconds / 60), 60))
    return f"{minutes} min {rest:02} s" if minutes else f"{rest} s"


def figure(value: float | None, spec: str = ".2f") -> str:
    """A number for people to read, with no minus before a zero, or a dash for none."""
    return "-" if value is None else format(value, spec.replace(".", "z."))


def wrapped(text: str) -> list[str]:
    """Any text as printable lines that fit a terminal."""
    return textwrap.wrap(printable(text), 80, subsequent_indent="  ")

"""A recording's summary as a few lines for a terminal."""

from collections.abc import Mapping
from typing import Any

from stream_adapters.host.text import printable
from stream_adapters.results.summary import (
    BANDS,
    HOURLY_BANDS,
    PERIODS,
    PHASES,
    Summary,
    cautions,
    duration_text,
    figure,
    reasons_text,
    reflex_finding,
    wrapped,
)

SHOWN_CONDITIONS = 12
SETTLING_S = 15.0  # the detectors find a first beat or breath within this


def summary_lines(summary: Summary) -> list[str]:
    """The summary as a few lines of plain text."""
    beats, breaths = summary["beats"], summary["breaths"]
    counts = [f"{beats['count']:,} beats", "breathing derived from the ECG"]
    if breaths["count"] is not None:
        counts[1] = f"{breaths['count']:,} breaths"
    if beats["heart_rate"]:
        counts[0] += f" ({beats['heart_rate']:.0f}/min, {beats['normal_share']:.1%} normal)"
    if breaths["breath_rate"]:
        counts[1] += f" ({breaths['breath_rate']:.1f}/min)"
    span = duration_text(summary["duration_s"])
    if (first_s := summary.get("first_s", 0.0)) > SETTLING_S:
        span = f"From {duration_text(first_s)} to {span}"
    lines = wrapped(f"{span}: {', '.join(counts)}")
    if summary["no_coherence"]:
        lines += wrapped(f"No coherence: {summary['no_coherence']}.")
        lines += _variability_lines(summary["rolling"])
    else:
        lines += _rolling_lines(summary["rolling"]) + _hourly_lines(summary)
        if summary["rolling"]["all"]["usable"]:
            lines += wrapped(reflex_finding(summary))
    lines += _condition_lines(summary.get("conditions", []))
    for caution in cautions(summary):
        lines += wrapped(f"Caution: {caution}")
    for warning in summary["warnings"]:
        times = f" ({warning['count']} times)" if warning["count"] > 1 else ""
        lines += wrapped(f"Warning{times}: {warning['message']}")
    return lines


def _rolling_lines(rolling: Mapping[str, Any]) -> list[str]:
    tested = any(rolling[phase]["coherence_hf_threshold"] is not None for phase in PHASES)
    tests = f"{'chance level':>16}{'significant':>16}" if tested else ""
    lines = [f"{'Coherence':<12}{'LF':>5}{'HF':>6}{tests}{'windows':>17}"]
    for phase in PHASES:
        means = rolling[phase]
        line = f"  {phase.upper():<9}"
        if not means["usable"]:
            why = reasons_text(means["withheld"] or ["warming_up"], 1)
            lines.append(f"{line}  withheld: {why}")
            continue
        line += "".join(f"{figure(means[f'coherence_{band}']):>6}" for band in BANDS)
        for suffix, spec in (("threshold", ".2f"), ("significant_share", ".0%")) if tested else ():
            line += "    " + "".join(
                f"{figure(means[f'coherence_{band}_{suffix}'], spec):>6}" for band in BANDS
            )
        usable = f"{means['usable']} of {rolling['windows']}"
        lines.append(f"{line}{usable:>17}")
    return lines


def _condition_lines(conditions: list[dict[str, Any]]) -> list[str]:
    if not conditions:
        return []
    lines = [
        f"{'Condition, at the breathing rate':<34}{'ALL':>6}{'INS':>6}{'EXP':>6}  asymmetry (SE)"
    ]
    for row in conditions[:SHOWN_CONDITIONS]:
        line = f"  {printable(row['condition'], 14):<18}{duration_text(row['duration_s']):>14}"
        if row["all_status"] == "withheld":
            lines.append(f"{line}  withheld: {reasons_text(row['all_reasons'].split(';'), 1)}")
            continue
        line += "".join(f"{figure(row[f'{phase}_coherence_breath']):>6}" for phase in PHASES)
        error = "" if row["asymmetry"] is None else f" ({figure(row['asymmetry_se'])})"
        lines.append(f"{line}  {figure(row['asymmetry'], '+.2f')}{error}")
    more = len(conditions) - SHOWN_CONDITIONS
    return lines + [f"  and {more} more in conditions.csv"] * (more > 0)


def _variability_lines(rolling: Mapping[str, Any]) -> list[str]:
    if rolling["sdnn_ms"] is None:
        return []
    return wrapped(
        f"Variability: SDNN {figure(rolling['sdnn_ms'], '.0f')} ms, "
        f"RMSSD {figure(rolling['rmssd_ms'], '.0f')} ms, "
        f"LF {figure(rolling['lf_power_ms2'], '.0f')} and "
        f"HF {figure(rolling['hf_power_ms2'], '.0f')} ms^2, as means over the windows."
    )


def _hourly_lines(summary: Summary) -> list[str]:
    lines = [
        f"  {name:<9}"
        + "".join(f"{figure(means[f'{band}_peak']):>6}" for band in HOURLY_BANDS)
        + f"{means['coverage']:>10.0%}"
        for name in PERIODS
        if (means := summary[name])["hours"]
    ]
    return (
        [f"{'Band peak':<11}{'VLF':>6}{'LF':>6}{'HF':>6}{'coverage':>10}", *lines] if lines else []
    )

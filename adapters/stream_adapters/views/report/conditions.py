"""The section that sets the conditions of one recording side by side."""

from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise

from stream_adapters.results.store import Results
from stream_adapters.results.summary import PHASES, duration_text, figure, reasons_text
from stream_adapters.views.report.charts import UNIT_RANGE, shortened, ticks_for
from stream_adapters.views.report.curves import Curves, phases_panel
from stream_adapters.views.report.grid import Grid
from stream_adapters.views.report.markup import Markup, join, note, section, small, table, tag
from stream_adapters.views.report.timeline import Timeline
from stream_engine.analyses.pooling import CRITICAL
from stream_engine.events import Condition

TITLE = "Conditions"
OVERLAP_S = 1.0  # less is the rounding of a marks file
LABEL_LETTERS = 30  # that fit under a third of the page


def conditions_section(
    results: Results, timeline: Timeline, conditions: Sequence[Condition], curves: Curves
) -> Markup:
    if not timeline.conditions:
        return Markup()
    if not conditions:
        why = "Their values are worked out when an analysis or a run ends, and this one has not."
        return section(TITLE, note(f"The marks are shaded in the charts below. {why}"))
    by_label = {row.condition: row for row in conditions}
    shown = [by_label[label] for label in timeline.conditions if label in by_label]
    remarks = [
        "Each is analysed from its own samples alone. A value in bold is beyond chance. Chance "
        "lifts coherence more in a short condition, and more in INS than in EXP.",
        *_doubts(shown),
    ]
    stretches = sorted(stretch for own in timeline.conditions.values() for stretch in own)
    if any(end - start > OVERLAP_S for (_, end), (start, _) in pairwise(stretches)):
        remarks.append("Some conditions overlap and share samples. Charts shade the shorter one.")
    if len(conditions) > len(shown):
        remarks.append(f"These are the longest of {len(conditions)}; see conditions.csv.")
    return section(
        TITLE,
        _table(shown, timeline),
        note(" ".join(remarks)),
        _side_by_side(shown, timeline),
        _curves(results, shown, curves),
    )


def _bold_if(value: float | None, significant: bool | None, spec: str = ".2f") -> str:
    return tag("b", figure(value, spec)) if significant else figure(value, spec)


def _cells(row: Condition) -> dict[tuple[str, str], str]:
    """The cells of one condition, under their group and their heading."""
    asymmetry = _bold_if(row.asymmetry, row.asymmetry_significant, "+.2f")
    if row.asymmetry_se is not None:
        asymmetry = small(asymmetry, f"±{CRITICAL * row.asymmetry_se:.2f}")
    at_rate, phases = "Coherence at the breathing rate", (row.all, row.ins, row.exp)
    return {
        ("", "Length"): duration_text(row.duration_s),
        ("Per minute", "Heart"): figure(row.heart_rate, ".0f"),
        ("Per minute", "Breath"): figure(row.breath_rate, ".1f"),
        ("", "RMSSD, ms"): figure(row.rmssd_ms, ".0f"),
        (at_rate, "Resolved"): _bold_if(
            row.resolved_coherence_breath, row.resolved_coherence_breath_significant
        ),
        **{
            (at_rate, name.upper()): _bold_if(
                fit.coherence_breath, fit.coherence_breath_significant
            )
            for name, fit in zip(PHASES, phases, strict=True)
        },
        (at_rate, "Order"): "/".join(dict.fromkeys(str(f.order) for f in phases if f.order)) or "-",
        ("", "Asymmetry"): asymmetry,
        ("", "Granger total"): _bold_if(row.granger.total, row.granger.total_significant),
        ("", "Causal gain, ms/mmHg"): _bold_if(
            row.baroreflex.causal_gain, row.baroreflex.sap_to_rr_significant, ".1f"
        ),
    }


def _table(rows: Sequence[Condition], timeline: Timeline) -> Markup:
    cells = [_cells(row) for row in rows]
    columns = [key for key in (cells[0] if cells else ()) if any(row[key] != "-" for row in cells)]
    groups = [(name, len(list(run))) for name, run in groupby(group for group, _ in columns)]
    body = (
        [
            join(
                [
                    tag("span", class_=f"swatch {timeline.styles[row.condition]}"),
                    shortened(row.condition, 40),
                ]
            ),
            *(own[key] for key in columns),
        ]
        for row, own in zip(rows, cells, strict=True)
    )
    head = ["", *(name for _, name in columns)]
    return table(head, body, groups=[("", 1), *groups], style="figures wide")


def _doubts(rows: Sequence[Condition]) -> Iterator[str]:
    if len({row.all.order for row in rows} - {None}) > 1:
        yield (
            "The model orders differ, so ALL, INS and EXP cannot be compared between all of these "
            "conditions. The resolved coherence and the asymmetry can."
        )
    labels: dict[str, list[str]] = {}
    for row in rows:
        verdicts = {name.upper(): getattr(row, name) for name in PHASES}
        seen: set[str] = set()
        for name, status, reasons in (
            *((name, fit.status, fit.reasons) for name, fit in verdicts.items()),
            ("the asymmetry", row.asymmetry_status, row.asymmetry_reasons or ""),
        ):
            if codes := [code for code in reasons.split(";") if code and code not in seen]:
                seen.update(codes)
                what = "Withheld" if status == "withheld" else "Caution"
                what += "" if name == "ALL" else f" for {name}"
                labels.setdefault(f"{what} in {{}}: {reasons_text(codes)}.", []).append(
                    row.condition
                )
    for sentence, those in labels.items():
        yield sentence.replace("{}", ", ".join(those), 1)


def _side_by_side(rows: Sequence[Condition], timeline: Timeline) -> Markup:
    """The measures that do not depend on the order of the gapped model."""
    grid = Grid(3)
    names = {
        n + 0.5: shortened(r.condition, LABEL_LETTERS // len(rows)) for n, r in enumerate(rows)
    }
    for title, measure in (
        ("Resolved coherence", "resolved_coherence_breath"),
        ("Asymmetry", "asymmetry"),
        ("RMSSD, ms", "rmssd_ms"),
    ):
        found = [
            (x, r, v)
            for x, r in zip(names, rows, strict=True)
            if (v := getattr(r, measure)) is not None
        ]
        if len(found) < 2:
            continue
        margins = [
            CRITICAL * (row.asymmetry_se or 0) * (measure == "asymmetry") for _, row, _ in found
        ]
        bars = [[(x, v - m), (x, v + m)] for (x, _, v), m in zip(found, margins, strict=True)]
        ticks = UNIT_RANGE if "coherence" in measure else ticks_for(bars, 0)
        grid.panel(title, (0, len(rows)), ticks, height=96, x_names=names)
        for (x, row, value), bar in zip(found, bars, strict=True):
            if (level := getattr(row, f"{measure}_threshold", None)) is not None:
                grid.line([(x - 0.35, level), (x + 0.35, level)], "chance all", "95% chance level")
            grid.line(bar, timeline.styles[row.condition])
            grid.dots([(x, value)], f"large {timeline.styles[row.condition]}")
    return grid.figure(
        "The conditions side by side",
        "The coherence is at the breathing rate. The asymmetry has its 95% interval; above 0, the "
        "heart answers inflow more than outflow.",
    )


def _curves(results: Results, rows: Sequence[Condition], curves: Curves) -> Markup:
    fitted = [row for row in rows if "all_coherence" in curves.get(row.condition, ())]
    grid = Grid({2: 2, 4: 4, 7: 4, 8: 4}.get(len(fitted), 3))
    for row in fitted:
        title = f"{shortened(row.condition, 18)}, order {row.all.order}"
        phases_panel(
            grid, title, curves[row.condition], "coherence", results.header.settings.rolling
        )
    caption = "Coherence by frequency in each condition"
    return grid.figure(caption, f"{caption}.")

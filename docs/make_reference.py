"""Writes reference.md from the code: `python docs/make_reference.py`."""

import json
import re
from collections import defaultdict
from pathlib import Path

from stream_adapters.config import Config
from stream_adapters.config.keys import keys_of
from stream_adapters.mqtt.sink import RETAINED
from stream_adapters.programs.schemas import ENVELOPE, SENT, all_schemas, column_schema, description
from stream_adapters.results.records import KINDS
from stream_engine.events import REASONS, Condition
from stream_engine.signals.stage import GAP_REASONS

PAGE = Path(__file__).with_name("reference.md")
BAND = re.compile(r"(?<![a-z])(vlf|lf|hf|breath(?!_rate))(?![a-z])")

INTRODUCTION = """\
# Reference

[Messages](#messages) | [Columns](#columns) | [Reason codes](#reason-codes) |
[Configuration](#configuration)

`python docs/make_reference.py` writes this page from the code. The same facts come as JSON Schemas:

```sh
cardioresp schemas rolling
cardioresp schemas --out schemas
```

## Messages

Each kind of result has one flat record, the same in CSV, JSON and the store. A missing value is an
empty cell or `null`. Later releases may add keys, so read them by name.

Results go out on `cardioresp/SUBJECT/TOPIC`, and as JSON Lines with `run --jsonl`. Those of
a backlog go to `cardioresp/SUBJECT/late/TOPIC`. The service's
own `online` or `offline` is retained on `cardioresp/service/ID`, and its notices go to
`cardioresp/service/ID/event`.
"""


def table(head, rows):
    lines = [head, ["---"] * len(head), *rows]
    return "".join(
        "| " + " | ".join(c.replace("|", "\\|") for c in line) + " |\n" for line in lines
    )


def type_of(schema):
    if "enum" in schema:
        return ", ".join(f"`{word}`" for word in schema["enum"] if word)
    return schema["type"] if isinstance(schema["type"], str) else schema["type"][0]


def keys_table(properties):
    rows = [[f"`{key}`", type_of(one), one["description"]] for key, one in properties.items()]
    return table(["Key", "Type", "Meaning"], rows)


def braced(words):
    return words[0] if len(words) == 1 else "{" + ",".join(words) + "}"


def folded(names):
    """Names that differ only in their band, as one: `coherence_{lf,hf}`."""
    bands = defaultdict(list)
    for name in names:
        bands[BAND.sub("{}", name)] += BAND.findall(name)
    return ", ".join(f"`{stem.format(found and braced(found))}`" for stem, found in bands.items())


def columns(kind):
    if kind.event_type is Condition:
        return condition_columns(kind)
    parts = list(dict.fromkeys(c.path.split(".")[0] for c in kind.columns if "." in c.path))
    groups = defaultdict(dict)
    for column in kind.columns:
        name = "P_" + column.path.split(".")[1] if "." in column.path else column.name
        groups[name[:2] == "P_", type_of(column_schema(column)), column.doc][name] = None
    rows = [[folded(names), held, doc] for (_, held, doc), names in groups.items()]
    legend = f" `P` is each of {', '.join(f'`{part}`' for part in parts)}." if parts else ""
    title = kind.table or kind.topic
    return f"### {title}\n\n{description(kind)}{legend}\n\n" + table(
        ["Column", "Type", "Meaning"], rows
    )


def condition_columns(kind):
    """Only its own, since the rest have the names and meanings of other tables' columns."""
    own = ("t", "window_s", "condition", "duration_s", "stretches", "epoch_count")
    rows = [
        [f"`{c.name}`", type_of(column_schema(c)), c.doc] for c in kind.columns if c.name in own
    ]
    return (
        f"### {kind.table}\n\n{description(kind)}\n\nIt has every column of [rolling](#rolling). "
        "Those of [granger](#granger) and [baroreflex](#baroreflex) follow `granger_` and "
        "`baroreflex_`, and the status and band columns of [hourly](#hourly) follow `epoch_`.\n\n"
    ) + table(["Column", "Type", "Meaning"], rows)


def configuration(section, path="", repeats=False):
    keys = keys_of(section).values()
    rows = [
        [
            f"`{key.name}`",
            "required" if key.required else f"`{json.dumps(key.default)}`".replace("`null`", ""),
            key.wanted,
            key.doc,
        ]
        for key in keys
        if not key.section
    ]
    title = f"`[[{path}]]`" if repeats else f"`[{path}]`" if path else "Top level"
    yield f"### {title}\n\n" + table(["Key", "Default", "Value", "Meaning"], rows)
    for key in keys:
        if key.section:
            yield from configuration(key.section, f"{path}.{key.name}".lstrip("."), key.repeats)


def page():
    kinds = [kind for kind in KINDS if kind.table or kind in SENT]
    schemas = all_schemas()
    places = [
        [
            f"[{kind.table or kind.topic}](#{kind.table or kind.topic})",
            f"`{kind.table}.csv`" if kind.exported else "in the store" if kind.table else "",
            f"`{kind.topic}`" if kind in SENT else "",
            "yes" * (kind.event_type in RETAINED or kind.topic == "status"),
            ", ".join(
                f"`{key}`"
                for key in ("id", "service")
                if key in schemas.get(kind.topic, {}).get("properties", ())
            ),
        ]
        for kind in kinds
    ]
    parts = [
        INTRODUCTION,
        table(["Kind", "Table", "Topic", "Retained", "Also carries"], places),
        "Tables add `time` to the columns below. Messages add these keys:\n",
        keys_table(ENVELOPE),
        "Signals come in on `cardioresp/SUBJECT/in/ecg`, `.../in/resp` and `.../in/pressure`.\n"
        "[Devices](devices.md) has the other payloads: intervals, marks and a new person.\n",
        keys_table(schemas["input"]["properties"]),
        "## Columns\n\n`{lf,hf}` stands for one column a band, and `breath` for the value at the "
        "breathing rate.\n",
        *map(columns, kinds),
        "## Reason codes\n\nBehind a status of `caution` or `withheld`:\n",
        table(["Code", "Meaning"], [[f"`{code}`", text] for code, text in REASONS.items()]),
        "As the `reason` of a `gap_start` or `gap_end` event:\n",
        table(["Code", "Meaning"], [[f"`{code}`", text] for code, text in GAP_REASONS.items()]),
        "## Configuration\n\n`cardioresp init` writes a commented file. The commands take "
        "`analysis.timezone` from the machine\nwhere it is not given.\n",
        *configuration(Config),
    ]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")

"""HTML that is safe by construction: any string that is not `Markup` is escaped on its way in."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape

from stream_adapters.host.text import printable


class Markup(str):
    """Text that is HTML already."""


def join(parts: Iterable[str]) -> Markup:
    return Markup("".join(p if isinstance(p, Markup) else escape(printable(p)) for p in parts))


def tag(name: str, /, *children: str, **attributes: str | float) -> Markup:
    """An element. In an attribute's name, a last `_` is dropped and any other stands for `-`."""
    written = "".join(
        f' {key.removesuffix("_").replace("_", "-")}="{_attribute(value)}"'
        for key, value in attributes.items()
    )
    return Markup(f"<{name}{written}>{join(children)}</{name}>")


def _attribute(value: str | float) -> str:
    return escape(value) if isinstance(value, str) else f"{round(value, 2):g}"


def section(title: str, *parts: str) -> Markup:
    return tag("section", tag("h2", title), *parts)


def note(*parts: str) -> Markup:
    return tag("p", *parts, class_="note")


def small(main: str, aside: str) -> Markup:
    """A figure with a lesser one beside it."""
    return join([main, " ", tag("small", aside)])


def pairs(named: Mapping[str, str], style: str) -> Markup:
    items = (tag("div", tag("dt", name), tag("dd", value)) for name, value in named.items())
    return tag("dl", *items, class_=style)


def table(
    head: Sequence[str],
    rows: Iterable[Sequence[str]],
    *,
    groups: Sequence[tuple[str, int]] = (),
    style: str = "figures",
) -> Markup:
    """A table whose first column names the rows. `groups` stand over so many columns each."""
    over = [tag("th", name, colspan=span, class_="group" if name else "") for name, span in groups]
    heads = [cells for cells in (over, [tag("th", name) for name in head]) if cells]
    body = (
        tag("tr", tag("th", name, scope="row"), *(tag("td", cell) for cell in cells))
        for name, *cells in rows
    )
    return tag(
        "table",
        tag("thead", *(tag("tr", *cells) for cells in heads)),
        tag("tbody", *body),
        class_=style,
    )

"""Made-up conditions, and ways to read a report."""

from dataclasses import replace
from xml.etree import ElementTree

from stream_adapters.views.report import write_report
from stream_engine.events import Baroreflex, Condition, EpochMeans, Granger
from tests.adapters.stored import phase, write


def condition(label, hf=0.5, order=4, seconds=300.0, t=0.0, **values):
    fit = replace(phase(hf), order=order)
    blocks = {
        "epoch": EpochMeans(1, "ok", "", hf_peak=0.6),
        "granger": Granger(0.0, 0.0, "withheld", "too_short"),
        "baroreflex": Baroreflex(0.0, 0.0, "withheld", "no_pressure"),
    }
    length = {"window_s": seconds, "duration_s": seconds, "stretches": 1}
    phases = dict.fromkeys(("all", "ins", "exp"), fit)
    return Condition(t=t, condition=label, estimator="strict", **length | phases | blocks | values)


def page_of(folder, events, *args, read=None, **header):
    return body_of(write_report(write(folder, events, *args, **header), read=read))


def body_of(path):
    """The page's body, which is well-formed XML."""
    html = path.read_text("utf-8")
    return ElementTree.fromstring(html[html.index("<body>") : html.index("</html>")])


def words(element):
    return " ".join(" ".join(element.itertext()).split())


def headings(page):
    return [heading.text for heading in page.iter("h2")]


def chart(page, label):
    return next(svg for svg in page.iter("svg") if label in svg.get("aria-label", ""))

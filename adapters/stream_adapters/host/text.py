"""Keeps users' text as text in terminals, topics, paths and spreadsheets."""

import re

from stream_engine.errors import InputError

MAX_SUBJECT_LENGTH = 64
_SUBJECT = re.compile(r"\w([\w .:@-]*\w)?")
_RESERVED = re.compile(r"service|(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


def printable(text: str, limit: int = 2000) -> str:
    """The text on one line with control codes spelled out. Show it with rich's markup off."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return shown if len(text) <= limit else shown + "..."


def spreadsheet_text(text: str) -> str:
    """The text as a cell that a spreadsheet will not run as a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def is_subject(name: str) -> bool:
    """Whether the name is safe as one topic level and as a folder."""
    return (
        len(name) <= MAX_SUBJECT_LENGTH
        and _SUBJECT.fullmatch(name) is not None
        and _RESERVED.fullmatch(name) is None
    )


def check_subject(name: str) -> str:
    """The name, if it is a valid subject."""
    if not is_subject(name):
        raise InputError(
            f"'{printable(name, 80)}' cannot name a subject: use up to {MAX_SUBJECT_LENGTH} "
            "letters, digits and '_', with ' . : @ -' only between them, and no reserved word "
            "such as 'service'"
        )
    return name


def subject_from(text: str) -> str:
    """A valid subject made from any text, such as a file's or a stream's name."""
    name = re.sub(r"[^\w .@-]", "_", text)[: MAX_SUBJECT_LENGTH - 1].strip(" .@-")
    return name if is_subject(name) else f"_{name}"

"""What an operator can tell the service from the dashboard, asked on the bottom line."""

from typing import Protocol

from stream_adapters.results.messages import MAX_LABEL_LENGTH
from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.theme import Ink, Paper

KEYS = {"m": "mark", "n": "new person"}
INTERRUPT, ESCAPE, ENTERS, ERASERS = "\x03", "\x1b", ("\r", "\n"), ("\x7f", "\b")


class Operator(Protocol):
    """The service, here or at the other end of a broker."""

    def new_person(self, subject: str) -> None: ...

    def mark(self, subject: str, label: str, t: float | None) -> None: ...


class Prompt:
    """Once opened by one of the `KEYS`, it takes every key until it is answered or cancelled."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._key = self._subject = self._text = ""

    def open(self, key: str, subject: str) -> None:
        self._key, self._subject, self._text = key, subject, ""

    def type(self, key: str) -> bool:
        """Offer a key as the terminal sent it, and learn whether it was taken."""
        if not self._key or key == INTERRUPT:
            return False
        if self._key == "n":
            self._key = ""
            if key.lower() == "y":
                self._operator.new_person(self._subject)
        elif key == ESCAPE or key in ENTERS:
            self._key = ""
            if key != ESCAPE and self._text.strip():
                self._operator.mark(self._subject, self._text.strip(), None)
        elif key in ERASERS:
            self._text = self._text[:-1]
        elif key.isprintable():
            self._text = (self._text + key)[:MAX_LABEL_LENGTH]
        return True

    def draw(self, line: Canvas) -> None:
        if not self._key:
            return
        if self._key == "n":
            keys, asked = "y yes, any other key no", f"Is a new person on {self._subject}?"
        else:
            keys, asked = "Enter marks, Esc cancels", f"Mark for {self._subject}: {self._text}_"
        line.clear()
        line.shade(Paper.ALARM if self._key == "n" else Paper.BAR)
        room = line[:, 1 : line.write_right(0, f" {keys} ", Ink.TEXT)]
        while self._key == "m" and room.measure(asked) > room.width:  # keep its end in sight
            asked = asked[1:]
        room.write(0, 0, asked, Ink.STRONG)

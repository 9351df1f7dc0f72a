"""What is being looked at, the keys that change it, and the frame around it."""

import sys

from stream_adapters.host.text import printable
from stream_adapters.views.dashboard.canvas import Canvas
from stream_adapters.views.dashboard.history import BANDS
from stream_adapters.views.dashboard.pages import PAGES, draw_page
from stream_adapters.views.dashboard.panels import BAND_NAMES, news
from stream_adapters.views.dashboard.panels.signals import waveforms
from stream_adapters.views.dashboard.panels.table import URGENCY, condition, ward_table
from stream_adapters.views.dashboard.prompt import KEYS, Prompt
from stream_adapters.views.dashboard.subject import Subject
from stream_adapters.views.dashboard.theme import Ink, Paper
from stream_adapters.views.dashboard.ward import GOOD_LINKS, LINKS, Ward

DISCLAIMER = "research software, not a medical device"
CONDITION_LENGTH = 20
SMALLEST = (80, 20)
FAST = 4.0  # times real time; uneven delivery alone can seem nearly this fast


class Screen:
    """Shows the ward's table, or one subject: the only one, or one that was opened."""

    def __init__(self, ward: Ward, caption: str = "", prompt: Prompt | None = None) -> None:
        self._prompt = prompt
        self._ward = ward
        self._caption = caption
        self._chosen = ""
        self._opened = False
        self._urgent_first = False
        self._page = PAGES[0]
        self._band = BANDS[0]
        self._skip = 0
        self._page_rows = 1
        self._waveforms: tuple[Canvas, Subject] | None = None

    @property
    def _shows_ward(self) -> bool:
        return len(self._ward.subjects) > 1 and not self._opened

    def _listed(self) -> tuple[list[Subject], int]:
        """The subjects in the table's order, and the chosen one's place."""
        subjects = list(self._ward.subjects.values())
        if self._urgent_first:
            subjects.sort(key=lambda subject: URGENCY[condition(subject)[1]])
        return subjects, next((i for i, s in enumerate(subjects) if s.name == self._chosen), 0)

    def press(self, key: str) -> None:
        subjects, place = self._listed()
        if not subjects:
            return
        moves = {"up": -1, "down": 1, "page_up": -self._page_rows, "page_down": self._page_rows}
        moves |= {"home": -sys.maxsize, "end": sys.maxsize}
        if self._prompt and key in KEYS:
            self._prompt.open(key, subjects[place].name)
        elif key == "b":
            self._band = BANDS[(BANDS.index(self._band) + 1) % len(BANDS)]
        elif self._shows_ward:
            self._opened = key in ("enter", "right")
            self._urgent_first ^= key == "s"
            place = 0 if key == "s" else place + moves.get(key, 0)
            self._chosen = "" if key == "s" else subjects[_within(place, len(subjects))].name
        elif key in moves:
            events = len(subjects[place].notices) + len(self._ward.notices)
            listed = len(subjects[place].hours) if self._page == "hours" else events
            self._skip = _within(self._skip + moves[key], listed)
        else:
            self._skip = 0
            self._press_on_subject(key, subjects, place)

    def _press_on_subject(self, key: str, subjects: list[Subject], place: int) -> None:
        pages = {str(number): page for number, page in enumerate(PAGES, 1)}
        pages["tab"] = PAGES[(PAGES.index(self._page) + 1) % len(PAGES)]
        self._page = pages.get(key, self._page)
        if key in ("escape", "w"):
            self._opened = False
        elif key in ("left", "right"):
            self._chosen = subjects[(place + (1 if key == "right" else -1)) % len(subjects)].name

    def scroll(self) -> None:
        """Bring the waveforms up to date on the canvas that was last drawn."""
        if self._waveforms:
            waveforms(*self._waveforms)

    def draw(self, canvas: Canvas) -> None:
        self._waveforms = None
        if canvas.width < SMALLEST[0] or canvas.height < SMALLEST[1]:
            canvas.paragraph(0, "The dashboard needs 80 columns and 20 rows. q quits.", Ink.WARNING)
            return
        header, body, footer = canvas[:1], canvas[1:-1], canvas[-1:]
        if canvas.width > SMALLEST[0] + 1:
            body = body[:, 1:-1]
        header.shade(Paper.BAR)
        footer.shade(Paper.BAR)
        footer = footer[:, : footer.write_right(0, f" {DISCLAIMER} ", Ink.MUTED)]
        subjects, place = self._listed()
        if not subjects:
            self._draw_waiting(header, body, footer, None)
        elif self._shows_ward:
            self._draw_ward(header, body, footer, subjects, place)
        elif subjects[place].is_blank:
            self._draw_waiting(header, body, footer, subjects[place])
        else:
            self._draw_subject(header, body, footer, subjects[place])
        if self._prompt:
            self._prompt.draw(canvas[-1:])

    def _draw_waiting(
        self, header: Canvas, body: Canvas, footer: Canvas, subject: Subject | None
    ) -> None:
        title = subject.name if subject else "cardioresp"
        self._draw_header(header, title, "waiting for data", Ink.WARNING)
        y = body.paragraph(1, f"Nothing has arrived yet. {self._caption}", Ink.TEXT)
        news.events(body[y + 1 :].titled("EVENTS"), self._ward, subject)
        self._draw_subject_keys(footer, {"q": "quit"})

    def _draw_ward(
        self, header: Canvas, body: Canvas, footer: Canvas, subjects: list[Subject], place: int
    ) -> None:
        troubled = sum(condition(subject)[1] in (Ink.ERROR, Ink.WARNING) for subject in subjects)
        ink = Ink.WARNING if troubled else Ink.GOOD
        self._draw_header(header, f"{len(subjects)} subjects", f"{troubled} with problems", ink)
        note = f"{BAND_NAMES[self._band]} coherence; * above chance; {place + 1} of {len(subjects)}"
        table = body[:-2].titled("WARD", note + "; problems first" * self._urgent_first)
        self._page_rows = table.height - 1
        ward_table(table, subjects, place, self._band)
        chosen, (state, ink) = subjects[place], condition(subjects[place])
        body.write(0, body.height - 2, f"{chosen.name}: {state}", ink)  # the table may cut it short
        news.events(body[-1:], self._ward, None)
        keys = {"q": "quit", "Enter": "open", "s": "sort", "b": "band", "j k": "move"}
        _draw_keys(footer, keys | self._operator_keys)

    def _draw_subject(self, header: Canvas, body: Canvas, footer: Canvas, subject: Subject) -> None:
        if subject.lapse:
            header.shade(Paper.ALARM)
            state, ink = f"STALE: {subject.lapse}", Ink.ERROR
        else:
            state, ink = f"{header.glyphs.live} {subject.clock(subject.t)}", Ink.GOOD
            if condition_name := subject.condition:
                state += f" [{printable(condition_name, CONDITION_LENGTH)}]"
            if subject.speed > FAST:
                state += f" fast-forward x{float(f'{subject.speed:.1g}'):.0f}"
            if news.has_losses(subject):
                state, ink = f"{state} packets lost", Ink.WARNING
        self._draw_header(header, subject.name, state, ink)
        self._page_rows = body.height // 2
        if place := draw_page(body, self._ward, subject, self._page, self._band, self._skip):
            self._waveforms = place, subject
            self.scroll()
        self._draw_subject_keys(footer, {"q": "quit", "1-4": "page", "b": "band"})

    def _draw_subject_keys(self, footer: Canvas, keys: dict[str, str]) -> None:
        ward = {"w": "ward"} if len(self._ward.subjects) > 1 else {}
        _draw_keys(footer, keys | ward | self._operator_keys)

    @property
    def _operator_keys(self) -> dict[str, str]:
        return KEYS if self._prompt and self._ward.subjects else {}

    def _draw_header(self, header: Canvas, title: str, state: str, ink: Ink) -> None:
        link, right = self._ward.link, header.width
        if link is not None:
            link_ink = Ink.GOOD if link in GOOD_LINKS else Ink.ERROR
            right = header.write_right(0, f" {LINKS[link]} ", link_ink)
        room = header[:, : max(0, right - header.measure(state) - 2)]
        x = min(room.write(1, 0, title, Ink.STRONG), room.width)
        x = header.write(x + 2, 0, state, ink)
        rest, caption = header[:, x + 2 : right], self._caption
        while rest.measure(caption) > rest.width:  # drop its leading parts, not half an address
            caption = caption.partition(", ")[2]
        rest.write_right(0, caption, Ink.MUTED)


def _draw_keys(footer: Canvas, keys: dict[str, str]) -> None:
    x = 1
    for key, action in keys.items():
        if x + len(key) + len(action) < footer.width:
            x = footer.write(footer.write(x, 0, key, Ink.STRONG) + 1, 0, action) + 2


def _within(place: int, length: int) -> int:
    return max(0, min(place, length - 1))

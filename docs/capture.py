"""Run the demo in tmux and save its screen as dashboard.svg: python docs/capture.py

Blocks and Braille are drawn as shapes, as terminals draw them, so no special font is needed.
"""

import os
import re
import subprocess
import sys
import time
from collections import defaultdict
from html import escape
from pathlib import Path

from rich.console import Console
from rich.text import Text

COLUMNS, ROWS = 132, 42
MOMENT = "02:00:2"  # on the demo's clock, just after the fast-forward
PATIENCE_S = 300
WIDE, HIGH = 8, 16  # pixels in a cell
BOXES = {
    "█": (0, 0, 8, 16),
    "▀": (0, 0, 8, 8),
    "▄": (0, 8, 8, 8),
    "■": (1, 5, 6, 6),
    "─": (0, 8, 8, 1),
    "│": (3, 1, 1, 14),
}
BRAILLE_DOTS = ((0, 0), (0, 1), (0, 2), (1, 0), (1, 1), (1, 2), (0, 3), (1, 3))


def to_svg(screen, columns):
    """The output of `tmux capture-pane -e -N` as a picture."""
    papers, boxes, dots, words = defaultdict(str), defaultdict(str), defaultdict(str), []
    console, lines = Console(), Text.from_ansi(screen.rstrip("\n")).split(allow_blank=True)
    for row, line in enumerate(lines):
        x, y = 0, row * HIGH
        for text, style, _ in line.render(console):
            ink = style.color.get_truecolor().hex if style and style.color else "#d0d0d0"
            if style and style.bgcolor:
                papers[style.bgcolor.get_truecolor().hex] += box(x, y, len(text) * WIDE, HIGH)
            for word in re.finditer(f"[^ {''.join(BOXES)}\u2800-\u28ff]+", text):
                bold = ' font-weight="bold"' if style and style.bold else ""
                places = " ".join(str(x + column * WIDE) for column in range(*word.span()))
                words.append(
                    f'<text x="{places}" y="{y + 12}" fill="{ink}"{bold}>{escape(word[0])}</text>'
                )
            for character in text:
                if character in BOXES:
                    left, top, width, height = BOXES[character]
                    boxes[ink] += box(x + left, y + top, width, height)
                elif "\u2800" <= character <= "\u28ff":
                    for bit, (across, down) in enumerate(BRAILLE_DOTS):
                        if ord(character) >> bit & 1:
                            dots[ink] += f"M{x + 2 + 4 * across} {y + 2 + 4 * down}h0"
                x += WIDE
    size = f'width="{columns * WIDE}" height="{len(lines) * HIGH}"'
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-size="13" stroke-width="2.6"',
            f' viewBox="0 0 {columns * WIDE} {len(lines) * HIGH}" stroke-linecap="round"',
            ' font-family="DejaVu Sans Mono,Menlo,Consolas,monospace">',
            f'<rect {size} fill="#121212"/>',
            *(
                f'<path shape-rendering="crispEdges" fill="{colour}" d="{path}"/>'
                for colour, path in (*papers.items(), *boxes.items())
            ),
            *(f'<path stroke="{colour}" d="{path}"/>' for colour, path in dots.items()),
            *words,
            "</svg>\n",
        ]
    )


def box(x, y, width, height):
    return f"M{x} {y}h{width}v{height}h-{width}z"


def main():
    tmux = ["tmux", "-u", "-L", f"cardioresp-capture-{os.getpid()}", "-f", os.devnull]
    demo = ["env", "COLORTERM=truecolor", sys.executable, "-m", "stream_adapters", "demo"]
    subprocess.run([*tmux, "new", "-d", "-x", str(COLUMNS), "-y", str(ROWS), *demo], check=True)
    try:
        for _ in range(PATIENCE_S):
            time.sleep(1)
            screen = subprocess.check_output([*tmux, "capture-pane", "-peN"], encoding="utf-8")
            if MOMENT in screen.partition("\n")[0]:
                break
    finally:
        subprocess.run([*tmux, "send-keys", "q"], check=True)
    Path(__file__).with_name("dashboard.svg").write_text(to_svg(screen, COLUMNS), "utf-8")


if __name__ == "__main__":
    main()

"""Codes and numbers as a person would say them."""

from stream_engine.events import REASONS
from stream_engine.signals.stage import GAP_REASONS

CHANNEL_STATES = GAP_REASONS | {"absent": "no signal", "stalled": "samples stopped"}


def reasons(codes: str) -> str:
    """Reason codes in plain words. A code from a newer service stands as it came."""
    return "; ".join(REASONS.get(code, code) for code in dict.fromkeys(codes.split(";")) if code)


def channel_state(code: str) -> str:
    return CHANNEL_STATES.get(code, code)


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"


def number(value: float | None, digits: int = 2) -> str:
    return "--" if value is None else f"{value:.{digits}f}"

"""Recordings on disk, in any supported format, as streams of chunks."""

from stream_adapters.files.finding import RecordingFiles, find_recordings
from stream_adapters.files.reader import Mark, Signal, Span
from stream_adapters.files.recording import Reading, Recording, open_recording, read_recipe

__all__ = [
    "Mark",
    "Reading",
    "Recording",
    "RecordingFiles",
    "Signal",
    "Span",
    "find_recordings",
    "open_recording",
    "read_recipe",
]

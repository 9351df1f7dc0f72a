"""Recordings on disk, in any supported format, as streams of chunks."""

from stream_adapters.files.finding import RecordingFiles, find_recordings
from stream_adapters.files.reader import Signal
from stream_adapters.files.recording import Recording, open_recording

__all__ = ["Recording", "RecordingFiles", "Signal", "find_recordings", "open_recording"]

"""Heartbeats from one ECG lead."""

from stream_engine.signals.ecg.detector import BeatDetector

__all__ = ["BeatDetector"]

"""Respiration: a sensor's samples in; even flow and breath phases out."""

from stream_engine.signals.resp.detector import BreathDetector

__all__ = ["BreathDetector"]

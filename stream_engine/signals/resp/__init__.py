"""Respiration: samples of a flow, belt or piezo sensor in; even flow and breath phases out."""

from stream_engine.signals.resp.detector import BreathDetector

__all__ = ["BreathDetector"]

"""The parts of the screen. Each is a function that draws on whatever canvas it is given."""

from stream_adapters.views.dashboard.theme import Ink

FIT_INKS = {"ins": Ink.INS, "exp": Ink.EXP, "all": Ink.ALL}
BAND_NAMES = {"hf": "HF", "lf": "LF", "breath": "breath-rate"}

"""Stateless models on arrays: fit once, then derive every measure from the fit."""

from stream_engine.models.closed_loop import ClosedLoop, Coupling, fit_gapped_ar
from stream_engine.models.preprocess import highpass
from stream_engine.models.surrogates import iaaft
from stream_engine.models.var import GrangerSpectra, Var, fit_nuttall_strand, fit_var

__all__ = [
    "ClosedLoop",
    "Coupling",
    "GrangerSpectra",
    "Var",
    "fit_gapped_ar",
    "fit_nuttall_strand",
    "fit_var",
    "highpass",
    "iaaft",
]

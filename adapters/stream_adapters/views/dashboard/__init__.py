"""The live display.

Batches update a `Ward` of `Subject`s. Once a second, and more often for waveforms, the `Screen`
draws on a `Canvas` of cells, and the `Terminal` writes the rows that changed, from a thread of its
own. Rich supplies colours, their fall-backs and character widths. Its layout engine is not used: a
frame must cost a few milliseconds, on the loop that also reads the network.
"""

from stream_adapters.views.dashboard.sink import Dashboard
from stream_adapters.views.dashboard.terminal import has_terminal

__all__ = ["Dashboard", "has_terminal"]

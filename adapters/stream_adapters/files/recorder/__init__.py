"""Keeps the raw signals in standard EDF+ files, from which `analyze` gives the results again.

`sink` gathers chunks on the event loop and hands them to a thread. There `earlier` leaves out
what is recorded already, `archive` decides which file each piece goes in, `scaling` chooses its
16-bit range, and `volume` writes it.
"""

from stream_adapters.files.recorder.sink import Recorder

__all__ = ["Recorder"]

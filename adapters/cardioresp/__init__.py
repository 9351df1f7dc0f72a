"""cardioresp in a script or a notebook: `analyze` a recording, or `load` a folder of results.

Both give a `Result`, whose tables are pandas DataFrames. Importing this loads nothing heavy.
"""

from cardioresp._analysis import analyze
from cardioresp._result import Result, load
from stream_engine import __version__ as __version__
from stream_engine.errors import InputError

__all__ = ["InputError", "Result", "analyze", "load"]

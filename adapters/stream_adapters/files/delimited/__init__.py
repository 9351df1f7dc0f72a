"""Text tables as people save them.

`layout` works out from the first lines how the table is written, `rows` turns its lines into
numbers, `timeline` turns a time column into a rate and gaps, and `table` joins them in a reader.
"""

from stream_adapters.files.delimited.table import TextReader

__all__ = ["TextReader"]

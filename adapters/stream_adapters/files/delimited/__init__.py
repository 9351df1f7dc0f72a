"""Text tables as people and devices save them.

`layout` works out from the first lines how the table is written, `rows` turns its lines into
numbers, `timeline` turns a time column into a rate and gaps, and `table` joins them in a reader.
Some programs describe their columns in a header of their own, which becomes a `Device`. `opening`
tells these, and lists of intervals, from plain tables.
"""

from stream_adapters.files.delimited.opening import open_table

__all__ = ["open_table"]

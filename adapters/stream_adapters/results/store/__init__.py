"""One SQLite file for each subject: `Store` writes it, and any number of `Results` read it."""

from stream_adapters.results.store.folder import StorageError, find_stores, has_store
from stream_adapters.results.store.layout import Header
from stream_adapters.results.store.reader import Results
from stream_adapters.results.store.writer import Store

__all__ = [
    "Header",
    "Results",
    "StorageError",
    "Store",
    "find_stores",
    "has_store",
]

"""Only keeps the released import path `stream_adapters.sources.simulator` working."""

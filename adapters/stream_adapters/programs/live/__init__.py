"""A configuration made into a running service: its sources, stores, outputs and signals."""

from stream_adapters.programs.live.process import serve, serve_async

__all__ = ["serve", "serve_async"]

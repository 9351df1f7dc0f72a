"""The asyncio service: sources in, one monitor a subject, sinks out.

    source -> Intake -> Subject (Monitor, rules, Ledger) -> Outlet -> sink
              on the loop   on the worker thread            on the loop

`core` schedules the work, `intake` queues it, `subject` does it, `ledger` stores it before anyone
sees it, and `outlet` hands it on. Sockets, files and terminals are all behind protocols.
"""

from stream_engine.service.core import Service
from stream_engine.service.ledger import Journal, Storage
from stream_engine.service.limits import Limits
from stream_engine.service.rules import Rule

__all__ = ["Journal", "Limits", "Rule", "Service", "Storage"]

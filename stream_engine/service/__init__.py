"""The asyncio service: sources in, one monitor a subject, sinks out.

    source -> Intake -> Subject (Course, Analyst, rules, Ledger) -> Outlet -> sink
              on the loop   on the worker thread                    on the loop

`core` schedules the work, `intake` queues it, `line` orders it, and `subject` does it on the
`worker`. There `course` places and spools the signal, `analyst` runs the monitors, `sieve` tells
their live results from late ones and `ledger` stores both before anyone sees them. `outlet` hands
them on. Sockets, files and terminals are all behind protocols.
"""

from stream_engine.service.core import Service
from stream_engine.service.ledger import Journal, Storage
from stream_engine.service.limits import Limits
from stream_engine.service.rules import Rule

__all__ = ["Journal", "Limits", "Rule", "Service", "Storage"]

"""Several files as one recording.

Files that state their starts lie where those say. Files with no date but a clock that they plainly
share lie where that says. Any others begin together.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from stream_adapters.files.reader import WHOLE, Mark, Reader, Span, blaming, interleave
from stream_engine.errors import InputError
from stream_engine.events import Channel, Chunk

NOTABLE_DOUBT_S = 0.25  # a shift of less leaves the phases of a breath much as they are


def _overlap(readers: Sequence[Reader], begins: Sequence[float]) -> bool:
    return max(begins) < min(t + r.duration_s for r, t in zip(readers, begins, strict=True))


class JoinedReader(Reader):
    """`is_vouched` says that the user has given the delays, which settles any doubt."""

    def __init__(self, files: Sequence[tuple[Path, Reader]], *, is_vouched: bool = False) -> None:
        self._paths, self._readers = [path for path, _ in files], [reader for _, reader in files]
        self._places = [(k, i) for k, r in enumerate(self._readers) for i in range(len(r.signals))]
        self.signals = [
            signal
            if signal.stream or signal.label == path.stem
            else replace(signal, stream=path.stem)
            for path, reader in files
            for signal in reader.signals
        ]
        self.warnings = []
        self._is_vouched = is_vouched
        self._offsets = [0.0] * len(files)
        self._doubts_s = [0.0] * len(files)
        self.notes = [f"{path.name}: {note}" for path, reader in files for note in reader.notes]
        self.notes += self._align()
        self.duration_s = max(
            t + reader.duration_s for t, reader in zip(self._offsets, self._readers, strict=True)
        )
        zones = (reader.utc_offset_s for reader in self._readers)
        self.utc_offset_s = next((zone for zone in zones if zone is not None), None)
        self._gather_warnings()

    def _align(self) -> list[str]:
        dated = {k: r.start for k, r in enumerate(self._readers) if r.start is not None}
        clocked = {k: r.clock_s for k, r in enumerate(self._readers) if r.clock_s is not None}
        placed = dated if len(dated) > 1 else clocked
        if placed and not _overlap([self._readers[k] for k in placed], list(placed.values())):
            if placed is dated:
                names = " and ".join(self._paths[k].name for k in dated)
                raise InputError(
                    f"{names} do not overlap in time: their starts are "
                    f"{max(dated.values()) - min(dated.values()):.0f} s apart. If one has a clock "
                    "time and the other UTC, give --timezone"
                )
            placed = {}
        for k, begin in placed.items():
            self._offsets[k] = begin - next(iter(placed.values()))
            # Starts that agree to the digit were copied from one clock.
            if len(set(placed.values())) > 1:
                self._doubts_s[k] = self._readers[k].start_doubt_s
        self.start = next((start - self._offsets[k] for k, start in dated.items()), None)
        if len(placed) < len(self._readers):
            return [
                "the files do not all state a start, so they are taken to begin together. If they "
                "do not, give --resp-delay or --ecg-delay"
            ]
        return [] if placed is dated else ["the files are aligned by the times that they state"]

    def _gather_warnings(self) -> None:
        for path, reader in zip(self._paths, self._readers, strict=True):
            said = (f"{path.name}: {warning}" for warning in reader.warnings)
            self.warnings += [warning for warning in said if warning not in self.warnings]

    def _doubt_s(self, files: Sequence[int]) -> float:
        """How far these files may be out of step. It is said once, if it matters."""
        doubt_s = max(self._doubts_s[k] for k in files)
        if self._is_vouched or len(files) < 2 or doubt_s <= NOTABLE_DOUBT_S:
            return 0.0
        warning = (
            f"the files' times align them only to within {doubt_s:.1f} s, so what depends on the "
            "alignment is withheld. If you know it, give --resp-delay, even as 0"
        )
        self.warnings += [] if warning in self.warnings else [warning]
        return doubt_s

    def extent(self, role: Channel, index: int) -> Span:
        k, own = self._places[index]
        return self._readers[k].extent(role, own).shifted(self._offsets[k])

    def read(
        self, chosen: Mapping[Channel, int], seconds: float, span: Span = WHOLE
    ) -> Iterator[Chunk]:
        wanted: dict[int, dict[Channel, int]] = {}
        for role, index in chosen.items():
            k, own = self._places[index]
            wanted.setdefault(k, {})[role] = own
        doubt_s = self._doubt_s(list(wanted))

        def chunks(k: int) -> Iterator[Chunk]:
            offset = self._offsets[k]
            with blaming(self._paths[k]):
                for c in self._readers[k].read(wanted[k], seconds, span.shifted(-offset)):
                    yield replace(c, t=c.t + offset, uncertainty_s=max(c.uncertainty_s, doubt_s))

        for chunk in interleave(map(chunks, wanted)):
            self._gather_warnings()
            yield chunk

    def marks(self) -> list[Mark]:
        return [
            mark._replace(onset_s=mark.onset_s + offset)
            for reader, offset in zip(self._readers, self._offsets, strict=True)
            for mark in reader.marks()
        ]

"""The one sentence about the reflex, which every view takes from the asymmetry."""

from stream_engine.analyses.pooling import is_asymmetric


def reflex_verdict(asymmetry: float, beyond_chance: bool | None) -> str:
    if not beyond_chance:
        return "No difference found between inflow and outflow"
    stronger, weaker = ("inflow", "outflow") if asymmetry > 0 else ("outflow", "inflow")
    return f"The heart answers {stronger} more than {weaker}"


def reflex_sentence(asymmetry: float, se: float) -> str:
    verdict = reflex_verdict(asymmetry, is_asymmetric(asymmetry, se))
    return f"{verdict} (asymmetry {asymmetry:+z.2f}, SE {se:.2f})"

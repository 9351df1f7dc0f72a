"""Overload: when live samples wait too long, surrogate tests are thinned before anything drops."""

BEHIND_S = 1.0  # a live sample that has waited this long has missed its next packet
CAUGHT_UP_S = 0.25
RAISE_AFTER_S = 3.0  # a slow disk write or a burst after a reconnection clears sooner than this
LOWER_AFTER_S = 60.0  # one refresh period, so that the load has shown itself at this factor
MAX_FACTOR = 16  # beyond this, surrogates are a negligible share of the work


class Governor:
    """Turns the longest wait into the factor by which thresholds refresh less often."""

    def __init__(self) -> None:
        self.factor = 1
        self._trend = 0
        self._since = 0.0

    def observe(self, waited_s: float, now: float) -> bool:
        """Take the longest wait of any live subject, and say whether the factor changed."""
        trend = 1 if waited_s > BEHIND_S else -1 if waited_s < CAUGHT_UP_S else 0
        if trend != self._trend:
            self._trend, self._since = trend, now
        if trend > 0 and now - self._since >= RAISE_AFTER_S and self.factor < MAX_FACTOR:
            self.factor *= 2
        elif trend < 0 and now - self._since >= LOWER_AFTER_S and self.factor > 1:
            self.factor //= 2
        else:
            return False
        self._since = now
        return True

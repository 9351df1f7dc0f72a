import numpy as np
import pytest


@pytest.fixture
def samples_of():
    """Lays a channel's chunks on one grid from t = 0, with NaN where there are none."""

    def lay(recording, channel, seconds=7.0):
        chunks = list(recording.chunks(seconds))
        assert [chunk.t for chunk in chunks] == sorted(chunk.t for chunk in chunks)
        own = [chunk for chunk in chunks if chunk.channel == channel]
        grid = np.full(round(own[-1].t_end * own[-1].fs), np.nan)
        for chunk in own:
            first = round(chunk.t * chunk.fs)
            grid[first : first + len(chunk.samples)] = chunk.samples
        return grid

    return lay

import pytest

from stream_engine import InputError, Settings
from stream_engine.settings import HourlySettings, RespSettings, RollingSettings


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        (Settings, "surrogates", -1),
        (Settings, "surrogates", 5),
        (Settings, "surrogates", 50.5),
        (Settings, "timezone", "Mars/Olympus"),
        (Settings, "timezone", "../etc/passwd"),
        (RespSettings, "kind", "spirometer"),
        (RollingSettings, "order", "bic"),
        (RollingSettings, "hop_s", 0.3),
        (RollingSettings, "window_s", float("nan")),
        (RollingSettings, "lf_hz", (0.15, 0.05)),
        (RollingSettings, "hf_hz", (0.15, 3.0)),
        (HourlySettings, "beats", 64),
        (HourlySettings, "night_start", 7),
    ],
)
def test_a_wrong_setting_is_refused_by_name(section, key, value):
    with pytest.raises(InputError, match=key):
        section(**{key: value})

"""The demo's subjects: one healthy sleeper, and in a ward some who show what can go wrong."""

import math
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

from stream_adapters.simulator import Dropout, Scenario

EVENING_HOUR = 21  # two hours awake, and then the night
TRAITS: tuple[dict[str, Any], ...] = (
    {},
    {"heart_rate": 58, "breath_rate": 11},
    {"heart_rate": 74, "periodic_breathing": "night"},
    {"heart_rate": 80, "breath_rate": 15, "mains_mv": 0.2, "atrial_share": 0.01},
    {"heart_rate": 64, "rsa_ins_ms": 0, "rsa_exp_ms": 0},
    {"heart_rate": 72, "fibrillation": ((0, math.inf),)},
    {"heart_rate": 62, "breath_rate": 12},
    {"heart_rate": 88, "breath_rate": 26},
)


def cast(subjects: int, duration_s: float, timezone: str) -> dict[str, Scenario]:
    """Each subject's scenario, beginning yesterday evening."""
    yesterday = datetime.now(ZoneInfo(timezone)) - timedelta(days=1)
    evening = yesterday.replace(hour=EVENING_HOUR, minute=0, second=0, microsecond=0)
    sleeper = Scenario(
        duration_s=duration_s,
        start=evening.timestamp(),
        timezone=timezone,
        day_night=True,
        rsa_ins_ms=230,
        rsa_exp_ms=200,
        ventricular_share=0.001,
        apnoeas=((9_100, 9_120), (17_300, 17_318)),
        dropouts=(Dropout("ecg", 4_000, 4_012), Dropout("resp", 13_000, 13_030)),
    )
    if subjects == 1:
        return {"demo": sleeper}
    return {
        f"demo-{index + 1}": replace(sleeper, seed=index, **TRAITS[index % len(TRAITS)])
        for index in range(subjects)
    }

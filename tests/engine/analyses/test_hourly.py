from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from stream_engine import Settings
from stream_engine.analyses.hourly import HourlyAnalysis
from stream_engine.analyses.periods import BANDS
from stream_engine.events import DayNight, Epoch, Hourly, PhaseResult, Rolling
from stream_engine.series import Series
from stream_engine.settings import HourlySettings
from stream_engine.table import Table
from tests.engine.harness import by_kind


def hours_of(began, duration_s, value=lambda t: 0.6, **hourly):
    """The rows for epochs of four minutes each, with chance at 0.3 and its 95% level at 0.5."""
    series = Series()
    series.add_span("ecg", 0, duration_s)
    zone = began.tzinfo.key if began else "UTC"
    settings = Settings(timezone=zone, hourly=HourlySettings(**hourly))
    analysis = HourlyAnalysis(series, settings, began and began.timestamp())
    epochs = [
        Epoch(t, t - 240, "ok", "", 64, *[value(t)] * 6, *[0.3] * 6, *[0.5] * 6)
        if value(t)
        else Epoch(t, t - 240, "withheld", "irregular_rhythm")
        for t in range(240, duration_s + 1, 240)
    ]
    return by_kind(analysis.advance(np.inf, epochs))


def local(zone, *when):
    return datetime(*when, tzinfo=ZoneInfo(zone))


def test_hours_follow_the_clock_and_the_last_is_partial():
    hours = hours_of(local("Asia/Kolkata", 2026, 1, 5, 22, 40), 6000)[Hourly]
    assert [(h.t, h.period, h.partial, h.epochs) for h in hours] == [
        (-2400, "day", False, 5),
        (1200, "night", False, 15),
        (4800, "night", True, 5),
    ]
    assert [h.coverage for h in hours] == pytest.approx([1 / 3, 1, 1 / 3], abs=1e-4)
    assert [h.status for h in hours] == ["caution", "ok", "caution"]


@pytest.mark.parametrize(("month", "day", "nights"), [(3, 28, 7), (6, 1, 8), (10, 24, 9)])
def test_the_night_is_right_across_midnight_and_a_change_of_daylight_saving(month, day, nights):
    ends_s = (11 + nights) * 3600
    kinds = hours_of(
        local("Europe/Rome", 2026, month, day, 12),
        24 * 3600,
        lambda t: 0.8 if 11 * 3600 < t <= ends_s else 0.5,
    )
    means = kinds[DayNight][-1]
    assert len(kinds[Hourly]) == means.whole.hours == 24
    assert (means.night.hours, means.night.hf_peak, means.day.hf_peak) == (nights, 0.8, 0.5)
    assert means.whole.hf_peak == pytest.approx(0.5 + 0.3 * nights / 24)


def test_a_shift_workers_night_need_not_hold_midnight():
    hours = hours_of(local("UTC", 2026, 1, 1), 24 * 3600, night_start=9, night_end=15)[Hourly]
    assert [h.t / 3600 for h in hours if h.period == "night"] == list(range(9, 15))


def test_live_means_cover_the_last_24_hours_only():
    means = hours_of(None, 30 * 3600, lambda t: 0.2 if t <= 6 * 3600 else 0.7)[DayNight][-1]
    assert (means.whole.hours, means.whole.lf_peak) == (24, 0.7)
    assert means.night.status == means.day.status == "withheld"


def test_an_average_has_a_lower_chance_level_than_one_epoch():
    (hour,) = hours_of(None, 3600, lambda t: 0.4)[Hourly]
    assert hour.hf_peak_threshold == pytest.approx(0.3 + 0.2 / np.sqrt(15))
    assert hour.hf_peak_significant and not hour.hf_peak_above_half


def test_an_hour_without_usable_epochs_is_withheld_with_their_reason():
    (hour,) = hours_of(None, 3600, lambda t: None)[Hourly]
    assert (hour.status, hour.reasons) == ("withheld", "low_coverage;irregular_rhythm")
    assert [getattr(hour, band) for band in BANDS] == [None] * 6


def test_a_phase_gets_an_hourly_mean_only_from_enough_windows():
    series, none = Series(), PhaseResult("withheld", "too_few_rows", 9)
    series.add_span("ecg", 0, 3600)
    fits = [PhaseResult("ok", "", 99, coherence_hf=0.2 + i % 2 * 0.4) for i in range(720)]
    windows = [
        Rolling(5.0 * i + 5, 300, "strict", fit, fit if i < 20 else none, fit if i < 200 else none)
        for i, fit in enumerate(fits)
    ]
    hour, _ = HourlyAnalysis(series, Settings(), None).advance(np.inf, [Table.of(Rolling, windows)])
    assert (hour.all_coherence_hf, hour.ins_coherence_hf, hour.exp_coherence_hf) == (0.4, None, 0.4)


def test_an_hour_s_coherences_come_from_its_commonest_order_which_it_names():
    series = Series()
    series.add_span("ecg", 0, 3600)
    fits = [PhaseResult("ok", "", 99, order, coherence_hf=order / 10) for order in (3, 3, 4)]
    windows = [Rolling(300.0 + i, 300.0, "strict", fit, fit, fit) for i, fit in enumerate(fits)]
    (hour,) = by_kind(
        HourlyAnalysis(series, Settings(), None).advance(np.inf, [Table.of(Rolling, windows)])
    )[Hourly]
    assert (hour.order, hour.ins_coherence_hf) == (3, 0.3)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import settings as budget
from hypothesis import strategies as st
from scipy import signal
from statsmodels.tsa.api import VAR

from stream_engine import InputError
from stream_engine.models import fit_gapped_ar, fit_var
from tests.oracles import PORTA, closed_loop_series, plain_coherence

FREQUENCIES = np.linspace(0.01, 0.49, 25)


def measures(model):
    c = model.coupling(FREQUENCIES)
    return np.array(
        [c.coherence, c.forward_coherence, c.backward_coherence, c.forward_gain, c.backward_gain]
    )


@pytest.fixture(scope="module")
def porta():
    return closed_loop_series(*PORTA, 100_000, np.random.default_rng(1))


@pytest.mark.parametrize("phase", ["all", "ins", "exp"])
def test_the_known_answer_comes_out(porta, phase):
    inspiring = np.arange(porta.shape[1]) % 20 < 8
    mask = {"all": None, "ins": inspiring, "exp": ~inspiring}[phase]
    _, forward, backward, forward_gain, backward_gain = measures(fit_gapped_ar(*porta, mask=mask))
    assert forward == pytest.approx(0.710, abs=0.025)
    assert backward == pytest.approx(0.089, abs=0.015)
    assert forward_gain == pytest.approx(0.7, abs=0.025)
    assert backward_gain == pytest.approx(0.7, abs=0.06)


def test_a_phase_of_n_samples_gives_n_less_p_rows(porta):
    inspiring = np.arange(2000) % 20 >= 12
    assert fit_gapped_ar(*porta[:, :2000], mask=inspiring).rows == 100 * (8 - 4)
    assert fit_gapped_ar(*porta[:, :2000], mask=inspiring, estimator="crossing").rows == 100 * 8


def test_the_ungapped_fit_agrees_with_statsmodels(porta):
    x = porta[:, :1200]
    ours, theirs = fit_var(x, 4), VAR(x.T).fit(4, trend="n")
    np.testing.assert_allclose(ours.coefficients, theirs.coefs, atol=1e-10)
    np.testing.assert_allclose(ours.covariance, theirs.sigma_u_mle, atol=1e-10)
    assert fit_gapped_ar(*x).pole_radius == pytest.approx(1 / abs(theirs.roots).min(), abs=2e-5)


@pytest.mark.parametrize("seed", range(8))
def test_aic_picks_the_order_that_statsmodels_picks(seed):
    x = closed_loop_series(*PORTA, 150, np.random.default_rng(seed))
    assert fit_var(x, max_order=8).order == VAR(x.T).select_order(8, trend="n").aic


@budget(max_examples=30)
@given(st.integers(0, 999), st.integers(1, 8), st.floats(0, 0.05), st.floats(-6, 6))
def test_any_gaps_order_and_unit_agree_with_plain_least_squares(seed, order, lost, log_unit):
    rng = np.random.default_rng(seed)
    x = closed_loop_series(*PORTA, 600, rng)
    x[rng.random(x.shape) < lost] = np.nan
    expected, rows = plain_coherence(*x, FREQUENCIES, order)
    expected[3:] *= [[10**-log_unit], [10**log_unit]]
    model = fit_gapped_ar(x[0] * 10**log_unit, x[1], order)
    assert model.rows == rows
    np.testing.assert_allclose(measures(model), expected, rtol=1e-7)


def test_normal_equations_keep_six_digits_on_very_smooth_series(porta):
    smooth = signal.sosfilt(signal.butter(4, 0.06, output="sos"), porta[:, :1700])[:, 500:]
    expected, _ = plain_coherence(*smooth, FREQUENCIES)
    np.testing.assert_allclose(measures(fit_gapped_ar(*smooth))[:3], expected[:3], atol=1e-6)


def test_coherence_agrees_with_welch(porta):
    frequencies, welch = signal.coherence(*porta, nperseg=64)
    ours = fit_gapped_ar(*porta).coupling(frequencies).coherence
    assert ours[2:-1] == pytest.approx(welch[2:-1], abs=0.03)


def test_a_pole_outside_the_unit_circle_is_reported():
    rng = np.random.default_rng(0)
    growing = signal.lfilter([1], [1, -1.03], rng.normal(size=300))
    assert fit_gapped_ar(growing, rng.normal(size=300), 1).pole_radius == pytest.approx(1.03, 1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"target": np.zeros(100)}, "singular"),
        ({"target": np.zeros(99)}, "equally long"),
        ({"mask": np.arange(100) % 8 < 4}, "too few"),
        ({"order": 0}, "order"),
        ({"estimator": "loose"}, "estimator"),
    ],
)
def test_an_impossible_fit_is_refused_with_its_cause(porta, change, cause):
    with pytest.raises(InputError, match=cause):
        fit_gapped_ar(**{"driver": porta[0, :100], "target": porta[1, :100]} | change)

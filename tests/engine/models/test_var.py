import numpy as np
import pytest
from statsmodels.regression.linear_model import burg
from statsmodels.tsa.ar_model import AutoReg

from stream_engine import InputError
from stream_engine.models import Var, fit_gapped_ar, fit_nuttall_strand, fit_var
from stream_engine.models.nuttall_strand import pair_recursion, recursion
from tests.oracles import closed_loop_series

AXIS = (np.arange(1000) + 0.5) / 2000
LOOP = np.array([[[0, 0], [0.4, 0]], [[0.9, 0.1], [0.3, 0.5]], [[-0.5, -0.2], [0.1, -0.3]]])


@pytest.fixture(scope="module")
def series():
    return closed_loop_series(LOOP, [1, 0.5], 60_000, np.random.default_rng(2))


def test_nuttall_strand_is_burg_on_one_channel(series):
    x = series[0, :256] - series[0, :256].mean()
    ours = fit_nuttall_strand(x, 12).coefficients.ravel()
    np.testing.assert_allclose(ours, burg(x, 12)[0], atol=1e-10)


def test_nuttall_strand_recovers_a_known_var(series):
    model, mixing = fit_nuttall_strand(series, 2), np.eye(2) + LOOP[0]
    np.testing.assert_allclose(model.coefficients, mixing @ LOOP[1:], atol=0.015)
    np.testing.assert_allclose(model.covariance, mixing @ np.diag([1, 0.5]) @ mixing.T, atol=0.015)


def test_nuttall_strand_is_stable_where_least_squares_is_not():
    rng = np.random.default_rng(0)
    x = 1.05 ** np.arange(100) + rng.normal(size=(2, 100))
    companion = np.eye(8, k=-2)
    companion[:2] = np.hstack(fit_nuttall_strand(x, 4).coefficients)
    assert abs(np.linalg.eigvals(companion)).max() < 1 < fit_gapped_ar(*x, 4).pole_radius


def test_a_stack_gives_what_its_members_give(series):
    stack = series[:, :768].reshape(2, 3, 256).swapaxes(0, 1)
    each = [fit_nuttall_strand(member).coherence(AXIS) for member in stack]
    np.testing.assert_allclose(fit_nuttall_strand(stack).coherence(AXIS), each, atol=1e-10)


@pytest.mark.parametrize("order", [1, 5, 12])
def test_the_kernel_for_pairs_is_the_general_recursion(series, order):
    stack = series[:, :600].reshape(2, 3, 200).swapaxes(0, 1) * [[1e-3], [40]]
    for pair, general in zip(
        pair_recursion(stack.copy(), order), recursion(stack, order), strict=True
    ):
        np.testing.assert_allclose(pair, general, rtol=1e-7)


def test_nuttall_strand_recovers_three_channels():
    lagged = np.array([[0.5, 0.2, 0], [0, -0.3, 0.4], [0.3, 0, 0.2]])
    x = np.random.default_rng(0).normal(size=(20_000, 3))
    for t in range(1, len(x)):
        x[t] += lagged @ x[t - 1]
    model = fit_nuttall_strand(x.T, 2)
    np.testing.assert_allclose(model.coefficients, [lagged, np.zeros((3, 3))], atol=0.03)
    np.testing.assert_allclose(model.covariance, np.eye(3), atol=0.03)


@pytest.mark.parametrize("weights", [(1, 0), (1, 1), (0,), (1, 1, 1)])
def test_nuttall_strand_refuses_a_constant_and_a_copy(series, weights):
    with pytest.raises(InputError, match="singular"):
        fit_nuttall_strand(np.outer(weights, series[0, :256]))


def test_nuttall_strand_refuses_gaps(series):
    with pytest.raises(InputError, match="gaps"):
        fit_nuttall_strand(np.where(np.arange(256) == 9, np.nan, series[:, :256]))


def test_both_forms_of_a_model_have_one_coherence(series):
    x = series[:, :500]
    expected = fit_gapped_ar(*x, 3).coupling(AXIS).coherence
    np.testing.assert_allclose(fit_var(x, 3).coherence(AXIS), expected, atol=1e-10)


def test_granger_of_a_pure_delay_has_its_closed_form():
    g = Var(np.array([[[0, 0], [0.8, 0]]]), np.diag([2.0, 0.5])).granger(AXIS)
    assert g.forward == pytest.approx(np.log(1 + 0.8**2 * 2 / 0.5))
    assert g.total == pytest.approx(g.forward)
    assert g.backward == pytest.approx(0)
    assert g.instantaneous == pytest.approx(0)


def test_granger_of_correlated_noise_is_all_instantaneous():
    g = Var(np.zeros((1, 2, 2)), np.array([[1, 0.6], [0.6, 1]])).granger(AXIS)
    assert g.instantaneous == pytest.approx(-np.log(1 - 0.36))
    assert g.forward_extended == pytest.approx(g.instantaneous)
    assert g.forward == pytest.approx(0)


def test_granger_integrals_are_gewekes_time_domain_values(series):
    model = fit_var(series, 2)
    alone = [AutoReg(x, 30, trend="n").fit().sigma2 for x in series]
    joint, g = model.covariance, model.granger(AXIS)
    assert g.forward.mean() == pytest.approx(np.log(alone[1] / joint[1, 1]), abs=0.005)
    assert g.backward.mean() == pytest.approx(np.log(alone[0] / joint[0, 0]), abs=0.005)
    assert g.total.mean() == pytest.approx(np.log(np.prod(alone) / np.linalg.det(joint)), abs=0.01)
    assert g.instantaneous.min() < 0 < g.instantaneous.mean()

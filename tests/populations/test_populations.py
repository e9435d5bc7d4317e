"""The papers' populations."""

import numpy as np
import pytest
from literal import Literal
from numpy.testing import assert_allclose
from scipy import stats

from ratereg import populations


def test_worst_case_errors():
    y0, y1, x = populations.lei_ding(6, n=80, seed=0)
    literal = Literal(y0, np.arange(80) % 2, x)
    residual = literal.H - literal.P @ literal.H
    assert_allclose([y0, y1 / 2], [residual / residual.std()] * 2, atol=1e-12)
    assert_allclose(populations.lei_ding(2, n=80, seed=0)[2], x[:, :2])
    y0, y1, x = populations.chiang_matsushita_otsu(6, n=80, seed=1)
    assert_allclose(y1 - y0, populations.worst_case_errors(x))
    assert_allclose(*populations.chiang_matsushita_otsu(6, errors="normal", seed=1)[:2])


def follows(values, distribution):
    """By SciPy's Kolmogorov-Smirnov test."""
    return stats.kstest(np.ravel(values), distribution.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("errors", "distribution"), [("normal", stats.norm), ("t2", stats.t(2)), ("t1", stats.cauchy)]
)
def test_lei_dings_errors_are_independent_draws(errors, distribution):
    y0, y1, x = populations.lei_ding(1, n=20_000, errors=errors, seed=0)
    assert follows([y0, y1], distribution) and follows(x, stats.t(2))
    assert stats.spearmanr(y0, y1).pvalue > 0.001


@pytest.mark.parametrize("errors", ["worst", "normal"])
def test_chiang_matsushita_otsus_signal_has_standard_normal_slopes(errors):
    y0, _, x = populations.chiang_matsushita_otsu(100, errors=errors, seed=0)
    matrix = np.column_stack([np.ones(500), x])
    slopes = np.linalg.lstsq(matrix, y0, rcond=None)[0]
    assert follows(slopes[1:], stats.norm) and follows(x, stats.t(3))
    # The errors have variance one, less what the fit takes of the normal ones.
    assert_allclose(np.std(y0 - matrix @ slopes), 1, rtol=0.2)


@pytest.mark.parametrize(("dgp", "multiples"), [(1, (0, 2)), (2, (-1, 1)), (3, (1, 1))])
@pytest.mark.parametrize(("scheme", "order"), [(3, -1), (4, 1)])
def test_chang_middleton_aronows_uniform_schemes(scheme, order, dgp, multiples):
    """Against the diagonal of the hat matrix, standardised by SciPy."""
    y0, y1, x = populations.chang_middleton_aronow(scheme, dgp)
    u = np.arange(1, 25) / 25
    assert_allclose(x.T, [u, u[::order] ** 2])
    h = stats.zscore(np.diag(x @ np.linalg.pinv(x)), ddof=1)
    assert_allclose([y0, y1], np.outer(multiples, h))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: populations.lei_ding(9, n=10), "p=9 .* from 1 to 8"),
        (lambda: populations.lei_ding(2, df=0), "df=0"),
        (lambda: populations.chang_middleton_aronow(0, 1), "scheme=0"),
        (lambda: populations.worst_case_errors([0, 0, 0, 1, 1]), "no leading bias"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()

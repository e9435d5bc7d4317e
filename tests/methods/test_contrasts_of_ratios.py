"""The degrees of freedom of a contrast of ratios, with slopes pooled over the strata."""

import numpy as np
from helpers import blocks, quiet
from literal_designs import LiteralPooled, stratified
from numpy.testing import assert_allclose

import ratereg


@quiet
def test_welchs_df_divide_each_arms_residuals_by_its_mean():
    """The expected values follow the manual's methods page, by way of ``literal_designs``.

    By the delta method, a difference of log ratios has the variance of a difference in means of the
    residuals divided by their arms' means, and the df are Welch's for that variance.
    """
    data = blocks((6, 12, 3), (5, 10, 4), (7, 11, 3))
    # The noisiest arm is small. With by far the largest mean, it adds little error to a ratio.
    data["y"] += np.array([0, 10, 500])[data.z]
    literal = LiteralPooled(data, ["x1"], interacted=False)
    means = np.array([stratified(data, literal.in_sample, arm)[0] for arm in np.eye(3)])
    second_minus_first = np.array([0, -1, 1])
    _, variance, df = stratified(data, literal.r / means[data.z], second_minus_first)
    _, _, unscaled_df = stratified(data, literal.r, second_minus_first)
    assert df > 2 * unscaled_df

    res = ratereg.fit("y ~ z + x1", data, strata="s", slopes="pooled", dist="satterthwaite")
    contrast = res.relative().contrast({"Second over first": [-1, 1]})
    assert_allclose(contrast.params, means[2] / means[1])
    assert_allclose(contrast.bse, np.sqrt(variance))
    assert_allclose(contrast.df, df)

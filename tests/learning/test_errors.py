import jax
import jax.numpy as jnp
import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import kcqf_jax as kx

from ..linear import KEY
from .test_fitting import FLOW, nile

BEST = np.array([1469.1, 15099.0])
LOGS = dict(zip("qr", np.log(BEST).tolist(), strict=True))


def covariance_by_statsmodels():
    """Of (q, r), from its numerical Hessian under a diffuse start."""
    model = UnobservedComponents(FLOW, "local level", use_exact_diffuse=True)
    return model.smooth(BEST[::-1], cov_type="approx").cov_params()[::-1, ::-1]


def with_a_ridge(p):
    return nile({"q": p["q"], "r": p["r"][0] + p["r"][1]})


@pytest.mark.filterwarnings("error::kcqf_jax.FilterWarning")
def test_a_gaussian_filters_errors_are_those_of_statsmodels():
    errors = kx.uncertainty(kx.EKF(), nile, {**LOGS, "name": "Nile"}, FLOW[1:])
    np.testing.assert_allclose(errors.cov * np.outer(BEST, BEST), covariance_by_statsmodels(), rtol=2e-3)
    assert errors.ok and errors.std["r"] == np.sqrt(errors.cov[1, 1]) and errors.std["name"] is None
    assert "params['r']  +/- 0.208" in repr(errors)
    with pytest.warns(kx.FilterWarning, match="standard errors from the maximum"):
        assert not kx.uncertainty(kx.EKF(), nile, {**LOGS, "r": 10.2, "name": "Nile"}, FLOW[1:]).ok


@jax.custom_vjp
def exp_in_reverse(x):
    return jnp.exp(x)


exp_in_reverse.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, slope: (value * slope,))


@pytest.mark.long
def test_reverse_derivatives_give_the_same_errors():
    def build(p):
        return nile({name: jnp.log(exp_in_reverse(value)) for name, value in p.items()})

    errors = kx.uncertainty(kx.EKF(), build, LOGS, FLOW[1:])
    np.testing.assert_allclose(errors.cov * np.outer(BEST, BEST), covariance_by_statsmodels(), rtol=2e-3)


@pytest.mark.long
@pytest.mark.optimised
def test_a_sampling_methods_errors_are_within_a_fifth_on_every_key():
    exact = np.sqrt(np.diag(covariance_by_statsmodels())) / BEST
    for key in jax.random.split(KEY, 5):
        errors = kx.uncertainty(kx.ParticleFilter(2000), nile, LOGS, FLOW[1:], key=key)
        np.testing.assert_allclose([errors.std["q"], errors.std["r"]], exact, rtol=0.2)
        assert errors.ok


@pytest.mark.long_except("EKF")
@pytest.mark.optimised
@pytest.mark.parametrize("method", [kx.EKF(), kx.ParticleFilter(2000)], ids=["EKF", "particle"])
def test_a_flat_direction_is_reported(method):
    params = {"q": LOGS["q"], "r": jnp.array([4.0, LOGS["r"] - 4]), "unused": 1.0}
    with pytest.warns(kx.FilterWarning, match=r"flat.*of params\['r'\], params\['unused'\], whose"):
        errors = kx.uncertainty(method, with_a_ridge, params, FLOW[1:], key=KEY)
    assert np.isinf(errors.std["r"]).all() and errors.flat["unused"] and not np.isnan(errors.cov).any()
    assert errors.std["q"] == pytest.approx(covariance_by_statsmodels()[0, 0] ** 0.5 / BEST[0], rel=0.2)


def test_a_model_for_build_and_a_fit_for_params_are_explained():
    with pytest.raises(TypeError, match="build must be a function from params"):
        kx.fit(kx.EKF(), nile(LOGS), LOGS, FLOW)
    with pytest.raises(TypeError, match=r"Pass its \.params"):
        kx.uncertainty(kx.EKF(), nile, kx.Fit(LOGS, jnp.zeros(1), jnp.int32(0)), FLOW)

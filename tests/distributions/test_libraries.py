"""Every law of NumPyro and distreqx, plain and in each wrapper, beside the library's own answers in float64."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as nd
import pytest
from distreqx import bijectors
from distreqx import distributions as dd
from numpyro.distributions import transforms
from scipy import stats

import kcqf_jax as kx
from kcqf_jax.distributions import as_distribution

from ..linear import KEY

N, A = kx.Normal, jnp.array
COV, SHARES = np.array([[1.0, 0.4], [0.4, 2.0]]), np.array([0.2, 0.5, 0.3])
ROOT, CORRELATION = np.linalg.cholesky(COV), np.array([[1.0, 0.4], [0.4, 1.0]])

# Each family's arguments. A tuple marks the one that is made invalid, by a change of sign.
NUMPYRO = {
    "AsymmetricLaplace": [0.5, (1.5,), 0.7],
    "AsymmetricLaplaceQuantile": [0.5, (1.5,), 0.3],
    "BernoulliLogits": [0.4],
    "BernoulliProbs": [(0.3,)],
    "Beta": [(2.0,), 3.0],
    "BetaBinomial": [(2.0,), 3.0, 9],
    "BetaNegativeBinomial": [(3.0,), 12.0, 4.0],
    "BetaProportion": [0.3, (8.0,)],
    "BinomialLogits": [0.4, (9,)],
    "BinomialProbs": [(0.3,), 9],
    "CAR": [np.zeros(2), 0.5, (2.0,), 1 - np.eye(2)],
    "CategoricalLogits": [SHARES],
    "CategoricalProbs": [(SHARES,)],
    "Cauchy": [0.5, (1.5,)],
    "Chi2": [(4.0,)],
    "CirculantNormal": [np.zeros(3), np.array([2.0, 0.5, 0.5])],
    "Dagum": [2.0, 9.0, (1.5,)],
    "Dirichlet": [(10 * SHARES,)],
    "DirichletMultinomial": [(10 * SHARES,), 6],
    "DiscreteUniform": [2, (6,)],
    "DoublyTruncatedPowerLaw": [-2.0, 1.0, (5.0,)],
    "Exponential": [(1.5,)],
    "Gamma": [2.0, (3.0,)],
    "GammaPoisson": [2.0, (0.5,)],
    "GaussianRandomWalk": [(0.5,), 3],
    "GaussianStateSpace": [2, 0.5 * np.eye(2), COV],
    "GeometricLogits": [0.4],
    "GeometricProbs": [(0.3,)],
    "Gompertz": [2.0, (1.5,)],
    "Gumbel": [0.5, (1.5,)],
    "HalfCauchy": [(1.5,)],
    "HalfNormal": [(1.5,)],
    "HurdleGamma": [0.3, 2.0, (3.0,)],
    "HurdleLogNormal": [0.3, 0.1, (0.4,)],
    "HurdleNegativeBinomial2": [0.3, (3.0,), 4.0],
    "HurdlePoisson": [0.3, (3.0,)],
    "InverseGamma": [9.0, (2.0,)],
    "InverseWishart": [(14.0,), COV],
    "InverseWishartCholesky": [(14.0,), COV],
    "Kumaraswamy": [(2.0,), 3.0],
    "LKJ": [2, (2.0,)],
    "LKJCholesky": [2, (2.0,)],
    "Laplace": [0.5, (1.5,)],
    "Levy": [0.5, (1.5,)],
    "LogNormal": [0.1, (0.4,)],
    "LogUniform": [(1.0,), 5.0],
    "Logistic": [0.5, (1.5,)],
    "LowRankMultivariateNormal": [np.zeros(2), ROOT[:, :1], (np.ones(2),)],
    "LowerTruncatedPowerLaw": [-9.0, (1.5,)],
    "MatrixNormal": [np.zeros((2, 2)), ROOT, ROOT],
    "MultinomialLogits": [SHARES, 6],
    "MultinomialProbs": [(SHARES,), 6],
    "MultivariateNormal": [np.ones(2), (COV,)],
    "MultivariateStudentT": [(9.0,), np.ones(2), ROOT],
    "NegativeBinomial2": [3.0, (4.0,)],
    "NegativeBinomialLogits": [(4.0,), 0.4],
    "NegativeBinomialProbs": [(4.0,), 0.3],
    "Normal": [0.5, (1.5,)],
    "OrderedLogistic": [0.3, np.array([-1.0, 1.0])],
    "Pareto": [(1.5,), 9.0],
    "Poisson": [(3.0,)],
    "ProjectedNormal": [np.array([1.0, 2.0])],
    "RelaxedBernoulliLogits": [(0.8,), 0.4],
    "SineBivariateVonMises": [3.0, -1.0, (6.0,), 8.0, 0.5],
    "SoftLaplace": [0.5, (1.5,)],
    "StudentT": [9.0, 0.5, (1.5,)],
    "TruncatedPolyaGamma": [],
    "Uniform": [0.5, (2.0,)],
    "VonMises": [3.0, (6.0,)],
    "Weibull": [(1.5,), 2.0],
    "Wishart": [(6.0,), COV],
    "WishartCholesky": [(6.0,), COV],
    "ZeroInflatedPoisson": [0.3, (3.0,)],
    "ZeroSumNormal": [(1.5,), [3]],
}
PAIR = np.array([1.0, 2.0])
DISTREQX = {
    "Bernoulli": [None, (0.3,)],
    "Beta": [(2.0,), PAIR],
    "Categorical": [SHARES],
    "Gamma": [2.0, (PAIR,)],
    "Logistic": [0.5, (PAIR,)],
    "MultivariateNormalDiag": [np.ones(2), PAIR],
    "MultivariateNormalFullCovariance": [np.ones(2), (COV,)],
    "MultivariateNormalTri": [np.ones(2), ROOT],
    "Normal": [0.5, (PAIR,)],
    "OneHotCategorical": [SHARES],
    "Uniform": [0.5, (PAIR,)],
}


def halves():
    return nd.Categorical(A([0.4, 0.6]))


def affine(law):
    return nd.TransformedDistribution(law, transforms.AffineTransform(-1.0, 2.0))


# Each wrapper, with the families that go into it.
WRAPPED = {
    "ExpandedDistribution": (lambda law: law.expand((2,)), "Gamma Poisson VonMises Dirichlet MultivariateNormal"),
    "Independent": (lambda law: law.expand((2,)).to_event(1), "Exponential BinomialProbs VonMises"),
    "MaskedDistribution": (lambda law: law.mask(True), "Exponential VonMises"),
    "TransformedDistribution": (affine, "Exponential Uniform Beta LogNormal VonMises Normal"),
    "twice transformed": (
        lambda law: nd.TransformedDistribution(affine(law), transforms.SigmoidTransform()),
        "Uniform HalfNormal",
    ),
    "FoldedDistribution": (nd.FoldedDistribution, "Normal Uniform"),
    "MixtureSameFamily": (lambda law: nd.MixtureSameFamily(halves(), law.expand((2,))), "Exponential Poisson VonMises"),
    "MixtureGeneral": (
        lambda law: nd.MixtureGeneral(halves(), [law, nd.Normal(0.0, 2.0)], support=nd.constraints.real),
        "Exponential Uniform",
    ),
    "LeftTruncatedDistribution": (lambda law: nd.LeftTruncatedDistribution(law, 0.2), "Normal Logistic"),
    "RightTruncatedDistribution": (lambda law: nd.RightTruncatedDistribution(law, 0.2), "Normal Laplace"),
    "TwoSidedTruncatedDistribution": (lambda law: nd.TwoSidedTruncatedDistribution(law, 0.2, 2.0), "Normal Cauchy"),
    "LeftTruncatedGamma": (lambda law: nd.LeftTruncatedGamma(law, 0.2), "Gamma"),
    "RightTruncatedGamma": (lambda law: nd.RightTruncatedGamma(law, 1.0), "Gamma"),
    "TwoSidedTruncatedGamma": (lambda law: nd.TwoSidedTruncatedGamma(law, 0.2, 1.0), "Gamma"),
    "LeftCensoredDistribution": (lambda law: nd.LeftCensoredDistribution(law, A([True, False])), "Normal Exponential"),
    "RightCensoredDistribution": (lambda law: nd.RightCensoredDistribution(law, A([True, False])), "Normal Weibull"),
    "ZeroInflatedProbs": (lambda law: nd.ZeroInflatedDistribution(law, gate=0.3), "NegativeBinomial2 BinomialProbs"),
    "ZeroInflatedLogits": (lambda law: nd.ZeroInflatedDistribution(law, gate_logits=0.3), "Poisson"),
    "HurdleProbs": (lambda law: nd.HurdleDistribution(law, gate=0.3, validate_args=False), "Poisson Gamma"),
    "HurdleLogits": (lambda law: nd.HurdleDistribution(law, gate_logits=0.3), "GeometricProbs"),
    "GaussianCopula": (lambda law: nd.GaussianCopula(law, A(CORRELATION.copy())), "Exponential"),
    "SineSkewed": (lambda law: nd.SineSkewed(law, A([0.3, 0.2])), "SineBivariateVonMises"),
    "EulerMaruyama": (lambda law: nd.EulerMaruyama(A([0.0, 0.5, 1.0]), lambda x, t: (-x, 0.5), law), "Normal"),
}
WRAPPED_DISTREQX = {
    "Independent": (dd.Independent, "Gamma Logistic"),
    "Transformed": (
        lambda law: dd.Transformed(law, bijectors.ScalarAffine(A([-1.0, 0.0]), A([2.0, 2.0]))),
        "Gamma Uniform Normal",
    ),
    "squashed": (lambda law: dd.Transformed(law, bijectors.Tanh()), "Uniform"),
    "MixtureSameFamily": (
        lambda law: dd.MixtureSameFamily(dd.Categorical(A([0.0, 0.5])), evened(law)),
        "Gamma Normal Uniform",
    ),
    "MultivariateNormalFromBijector": (
        lambda law: dd.MultivariateNormalFromBijector(jnp.ones(2), bijectors.DiagLinear(jnp.abs(law.scale))),
        "",
    ),
}
# These have no draws, no density of their own draws, or no spread. The last draws only with TensorFlow.
NO_LAWS = {"Distribution", "ImproperUniform", "Unit", "Delta", "IntervalCensoredDistribution", "GaussianCopulaBeta"}

CASES = {
    f"{library.__name__.split('.')[0]} {name}{wrapper and ' in '}{wrapper}": (library, name, families[name], wrap)
    for library, families, wrappers in ((nd, NUMPYRO, WRAPPED), (dd, DISTREQX, WRAPPED_DISTREQX))
    for wrapper, (wrap, names) in {"": (lambda law: law, " ".join(families)), **wrappers}.items()
    for name in names.split()
}


def evened(law):
    """distreqx expects parameters of one shape."""
    shape = np.broadcast_shapes(*map(np.shape, jax.tree.leaves(law)))
    return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape), law)


def build(case, sign=1, for_reference=False):
    library, name, arguments, wrap = CASES[case]

    def converted(value):
        if isinstance(value, tuple):
            return sign * A(np.array(value[0]))
        if isinstance(value, list):
            return tuple(value)
        return A(np.array(value)) if isinstance(value, np.ndarray | float) else value

    values = map(converted, arguments)
    law = getattr(library, name)(*values)
    is_uneven = library is dd and name in ("Beta", "Gamma", "Logistic", "Normal", "Uniform")
    return wrap(evened(law) if for_reference and is_uneven else law)


def test_every_family_and_wrapper_is_listed():
    for library, base, listed in (
        (nd, nd.Distribution, {*NUMPYRO, *WRAPPED}),
        (dd, dd.AbstractDistribution, {*DISTREQX, *WRAPPED_DISTREQX}),
    ):
        classes = {name for name, kind in vars(library).items() if inspect.isclass(kind) and issubclass(kind, base)}
        assert {name for name in classes if not name.startswith("Abstract")} - listed - NO_LAWS == set()


DRAWS = 4000


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Out-of-support")
@pytest.mark.parametrize("case", CASES)
def test_a_law_is_taken_at_its_word(case):
    def ours(sign, points):
        law = as_distribution("law", build(case, sign))
        return law.sample(KEY, (DRAWS,)), law.moments(), law.period, law.finite_variance(), law.log_prob(points)

    def theirs(key):
        law = build(case, for_reference=True)
        draws = jax.vmap(lambda key: law.sample(key))(jax.random.split(key, DRAWS))
        return draws, jax.vmap(lambda draw: law.log_prob(draw).sum())(draws[:16])

    with jax.enable_x64(), jax.numpy_rank_promotion("allow"):
        wanted, log_densities = (np.asarray(values, float) for values in jax.jit(theirs)(jax.random.key(1)))
    # Past the draws by many times their range, a law that is bounded has no density, and another has very little.
    low, high = wanted.min(0), wanted.max(0)
    points = np.concatenate([wanted[:16], [low - 3 * (high - low) - 1, high + 3 * (high - low) + 1]])
    ours = jax.jit(ours)
    draws, (mean, root), period, has_variance, log_density = jax.device_get(ours(1, points))

    np.testing.assert_allclose(log_density[:16], log_densities, atol=2e-3)
    assert (period is not None) == ("VonMises" in case)
    if period is not None:
        turned = ours(1, points + period.reshape(points.shape[1:]))[-1]
        np.testing.assert_allclose(turned[:16], log_densities, atol=2e-3)
    elif "Censored" not in case:
        assert (log_density[16:] < np.quantile(log_densities, 0.1) - 1).all()

    draws, wanted = (values.reshape(DRAWS, -1).astype(float) - mean for values in (draws, wanted))
    if period is not None:
        draws, wanted = (values - period * np.round(values / period) for values in (draws, wanted))
    for one, other in ((draws[:, 0], wanted[:, 0]), (draws[:, -1] - draws[:, 0], wanted[:, -1] - wanted[:, 0])):
        assert stats.ks_2samp(one.round(4), other.round(4)).pvalue > 1e-6
    assert has_variance == (not any(name in case for name in ("Cauchy", "Levy")) or "TwoSided" in case)
    if has_variance:  # ours may come from draws too, but from four times as many
        for values, stated in ((wanted, 0), (wanted[:, :, None] * wanted[:, None], root @ root.T)):
            np.testing.assert_array_less(abs(values.mean(0) - stated), 5.5 * values.std(0) / DRAWS**0.5 + 1e-5)

    if any(isinstance(value, tuple) for value in CASES[case][2]):
        draws, (mean, root), _, _, log_density = ours(-1, points)
        assert not np.isfinite(draws).all() and not np.isfinite(root).all() and not np.isfinite(log_density).any()


@pytest.mark.long
def test_a_rare_component_counts_in_a_mixtures_moments():
    weights, means = nd.Categorical(jnp.array([0.999, 0.001])), jnp.array([[0.0, 0.0], [30.0, -30.0]])
    covs, scales = jnp.stack([jnp.eye(2), 1e4 * jnp.array([[1, 0.5], [0.5, 1]])]), jnp.array([[1.0, 1.0], [100, 100]])
    between = 0.999 * 0.001 * np.outer(means[1], means[1])

    def after_a_step(law):
        model = kx.Model(jnp.zeros(2), lambda x, w, k, u: w, law, lambda x, k, u: x[0], kx.Normal(std=1.0))
        return kx.run(kx.EKF(), model, [np.nan])[0]

    each = [nd.MultivariateNormal(mean, cov) for mean, cov in zip(means, covs, strict=True)]
    for law in (nd.MixtureSameFamily(weights, nd.MultivariateNormal(means, covs)), nd.MixtureGeneral(weights, each)):
        np.testing.assert_allclose(after_a_step(law).cov, 0.999 * covs[0] + 0.001 * covs[1] + between, rtol=1e-3)
    other = after_a_step(nd.MixtureSameFamily(weights, nd.Laplace(means, scales).to_event(1)))
    np.testing.assert_allclose(other.mean, [0.03, -0.03], rtol=1e-3)
    np.testing.assert_allclose(other.std**2, 2 * (0.999 + 10) + between[0, 0], rtol=1e-3)

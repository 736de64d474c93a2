"""Every law and transform of `torch.distributions`, at the values that training starts from."""

import inspect

import pytest
import torch
from torch import distributions as dist
from torch import nn
from torch.distributions import transforms

import torchbellman as tb
from tests.support.programs import compare


def pair(s):
    return torch.cat([s, -s / 2], -1)


def root(k):
    return torch.eye(2) * k + torch.tensor([[0.0, 0], [1, 0]]) * k.log()


# Of a signal s that starts at zero, and a parameter k that starts at one.
LAWS = {
    "Bernoulli": lambda s, k: dist.Bernoulli(logits=s * k),
    "Bernoulli by probs": lambda s, k: dist.Bernoulli(s.sigmoid() ** k),
    "Beta": lambda s, k: dist.Beta(2 * k * s.sigmoid(), 2 * k * (-s).sigmoid()),
    "Binomial": lambda s, k: dist.Binomial(4, logits=s * k),
    "Binomial by probs": lambda s, k: dist.Binomial(4, s.sigmoid() ** k),
    "Categorical": lambda s, k: dist.Categorical(logits=pair(s) * k),
    "Cauchy": lambda s, k: dist.Cauchy(s, k),
    "Chi2": lambda s, k: dist.Chi2(2 * k * s.exp()),
    "ContinuousBernoulli": lambda s, k: dist.ContinuousBernoulli(logits=s * k),
    "Dirichlet": lambda s, k: dist.Dirichlet(pair(s).exp() * k),
    "Exponential": lambda s, k: dist.Exponential(s.exp() * k),
    "FisherSnedecor": lambda s, k: dist.FisherSnedecor(2 * k, 2 * s.exp()),
    "Gamma": lambda s, k: dist.Gamma(k, (-s).exp()),
    "GeneralizedPareto": lambda s, k: dist.GeneralizedPareto(0.0, s.exp(), k.log()),
    "Geometric": lambda s, k: dist.Geometric(logits=s * k),
    "Gumbel": lambda s, k: dist.Gumbel(s, k),
    "HalfCauchy": lambda s, k: dist.HalfCauchy(s.exp() * k),
    "HalfNormal": lambda s, k: dist.HalfNormal(s.exp() * k),
    "Independent": lambda s, k: dist.Independent(dist.Binomial(4, logits=pair(s) * k), 1),
    "InverseGamma": lambda s, k: dist.InverseGamma(k, s.exp()),
    "Kumaraswamy": lambda s, k: dist.Kumaraswamy(s.exp(), k),
    "LKJCholesky": lambda s, k: dist.LKJCholesky(2, s[..., 0].exp() * k),
    "Laplace": lambda s, k: dist.Laplace(k.log(), s.exp()),
    "LogNormal": lambda s, k: dist.LogNormal(s, k),
    "LogisticNormal": lambda s, k: dist.LogisticNormal(s, k),
    "LowRankMultivariateNormal": lambda s, k: dist.LowRankMultivariateNormal(
        pair(s), torch.ones(2, 1) * k, torch.ones(2)
    ),
    "MixtureSameFamily": lambda s, k: dist.MixtureSameFamily(
        dist.Categorical(logits=pair(s) * 0), dist.Binomial(4, logits=pair(s) * k)
    ),
    "Multinomial": lambda s, k: dist.Multinomial(4, logits=pair(s) * k),
    "MultivariateNormal": lambda s, k: dist.MultivariateNormal(pair(s), scale_tril=root(k)),
    "NegativeBinomial": lambda s, k: dist.NegativeBinomial(k, logits=s),
    "Normal": lambda s, k: dist.Normal(s, k),
    "OneHotCategorical": lambda s, k: dist.OneHotCategorical(logits=pair(s) * k),
    "OneHotCategoricalStraightThrough": lambda s, k: dist.OneHotCategoricalStraightThrough(
        logits=pair(s) * k
    ),
    "Pareto": lambda s, k: dist.Pareto(1.0, s.exp() * k),
    "Poisson": lambda s, k: dist.Poisson(s.exp() * k),
    "RelaxedBernoulli": lambda s, k: dist.RelaxedBernoulli(k, logits=s),
    "RelaxedOneHotCategorical": lambda s, k: dist.RelaxedOneHotCategorical(k, logits=pair(s)),
    "StudentT": lambda s, k: dist.StudentT(k, s, k),
    "Uniform": lambda s, k: dist.Uniform(-9 * k - s.exp(), 9 * k + s.exp()),
    "VonMises": lambda s, k: dist.VonMises(s, k),
    "Weibull": lambda s, k: dist.Weibull(s.exp(), k),
    "Wishart": lambda s, k: dist.Wishart(
        2 + k + 0 * s[..., 0], scale_tril=root(s[..., None].exp())
    ),
}
TRANSFORMS = {
    "AffineTransform": lambda k: transforms.AffineTransform(k.log(), k),
    "AffineTransform by numbers": lambda k: transforms.AffineTransform(0.3, 1.7),
    "CatTransform": lambda k: transforms.CatTransform(
        [transforms.ExpTransform(), transforms.AffineTransform(0, k)], -1, [2, 1]
    ),
    "ComposeTransform": lambda k: transforms.ComposeTransform(
        [transforms.ExpTransform(), transforms.ExpTransform().inv, transforms.TanhTransform()]
    ),
    "CorrCholeskyTransform": lambda k: transforms.CorrCholeskyTransform(),
    "CumulativeDistributionTransform": lambda k: transforms.CumulativeDistributionTransform(
        dist.Normal(0.0, k)
    ),
    "ExpTransform": lambda k: transforms.ExpTransform(),
    "IndependentTransform": lambda k: transforms.IndependentTransform(transforms.ExpTransform(), 1),
    "PowerTransform": lambda k: transforms.ComposeTransform(
        [transforms.ExpTransform(), transforms.PowerTransform(k)]
    ),
    "ReshapeTransform": lambda k: transforms.ReshapeTransform((3,), (1, 3)),
    "SigmoidTransform": lambda k: transforms.SigmoidTransform(),
    "SoftplusTransform": lambda k: transforms.SoftplusTransform(),
    "StickBreakingTransform": lambda k: transforms.StickBreakingTransform(),
    "TanhTransform": lambda k: transforms.TanhTransform(),
}
STACKED = transforms.StackTransform([transforms.ExpTransform(), transforms.TanhTransform()], -1)
# These have no Jacobian's determinant, or one of the wrong shape: they stand in front of a law.
WITHOUT_A_DENSITY = {
    "AbsTransform": lambda x: transforms.AbsTransform()(x + 2),
    "LowerCholeskyTransform": lambda x: transforms.LowerCholeskyTransform()(
        x[..., None] * x[..., None, :]
    ),
    "PositiveDefiniteTransform": lambda x: transforms.PositiveDefiniteTransform()(x.diag_embed()),
    "SoftmaxTransform": transforms.SoftmaxTransform(),
    "StackTransform": STACKED,
}


def transformed(make):
    def law(s, k):
        base = dist.Normal(s * torch.tensor([1.0, -0.5, 0.2]), k / 2)
        return dist.TransformedDistribution(base, [make(k)])

    return law


def in_front(function):
    return lambda s, k: dist.Normal(function(pair(s) * k).flatten(s.ndim - 1)[..., :1] + s, k)


CASES = {
    **LAWS,
    **{name: transformed(make) for name, make in TRANSFORMS.items()},
    **{name: in_front(function) for name, function in WITHOUT_A_DENSITY.items()},
}
# All others must be compiled, or this would test nothing but the fallback.
UNTRACED = {"OneHotCategorical", "OneHotCategoricalStraightThrough", "Wishart"}
UNTRACED |= {"LKJCholesky", "CumulativeDistributionTransform"}


class Law(tb.Observation):
    def __init__(self, make):
        super().__init__()
        self.make, self.log_k = make, nn.Parameter(torch.zeros(()))

    def forward(self, state):
        return self.make(state, self.log_k.exp())


@pytest.mark.parametrize("name", CASES)
def test_the_default_equals_the_loop_and_finite_differences(name):
    parts = tb.LinearTransition(0.8, 0.05), Law(CASES[name]), tb.InitialState(0.0, 0.1)
    layer = tb.BellmanFilterLayer(*parts)
    y = layer.observation(torch.zeros(3, 5, 1)).sample().reshape(3, 5, -1).double()
    if "Binomial" in repr(layer.observation(torch.zeros(1, 1, 1))):
        y[0] = 2  # The mode is then exactly zero.
    facts = compare(layer, y)
    assert facts == {"loop" if name in UNTRACED else "fused", "filtered", "differences"}


def test_none_is_left_out():
    def kinds(module, base):
        found = inspect.getmembers(
            module, lambda own: inspect.isclass(own) and issubclass(own, base)
        )
        return {name for name, _ in found if not name.startswith("_")}

    bases = {"Distribution", "ExponentialFamily", "TransformedDistribution", "Transform"}
    assert kinds(dist, dist.Distribution) | kinds(dist, dist.Transform) <= CASES.keys() | bases


def test_a_log_density_of_the_wrong_shape_is_refused():
    law = tb.CustomObservation(
        lambda s: dist.TransformedDistribution(dist.Normal(pair(s), 1.0), [STACKED])
    )
    layer = tb.BellmanFilterLayer(tb.LinearTransition(0.8, 0.05), law)
    with pytest.raises(ValueError, match="expected log_prob in the batch shape"):
        layer(torch.full((2, 2, 2), 0.5))

"""Unbiased sensitivities of Poisson-driven systems, by Malliavin calculus and autodiff."""

from malliax import models
from malliax._core.warnings import AccuracyWarning, ReliabilityWarning
from malliax._version import __version__ as __version__
from malliax.api.compare import compare
from malliax.api.convergence import convergence
from malliax.api.cross_check import cross_check
from malliax.api.differentiable.function import differentiable
from malliax.api.estimators.add_one_point import AddOnePoint
from malliax.api.estimators.auto import Auto
from malliax.api.estimators.base import Estimator
from malliax.api.estimators.finite_difference import FiniteDifference
from malliax.api.estimators.likelihood_ratio import LikelihoodRatio
from malliax.api.estimators.malliavin import Malliavin
from malliax.api.estimators.pathwise import Pathwise
from malliax.api.estimators.projection import Projection
from malliax.api.estimators.weight import Weight
from malliax.api.expectation import expectation, expectation_ratio
from malliax.api.hessian import hessian
from malliax.api.optimisation.constraint import Constraint
from malliax.api.optimisation.minimize import minimize
from malliax.api.samples import sample, sample_events, sample_terms
from malliax.api.sensitivity import sensitivity
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint
from malliax.methods.malliavin.directions import Covariance, Direction, Marks, parabola, sine
from malliax.methods.malliavin.operators import WeightTerms, malliavin_derivative, weight_terms
from malliax.paths.events import Events
from malliax.paths.long_run import LongRun
from malliax.paths.model import Additive, Model
from malliax.paths.parameters import Fixed
from malliax.paths.payoffs import Quantile, Ratio, Shortfall, Statistic, Variance, exceeds
from malliax.paths.processes.hawkes import Hawkes
from malliax.paths.processes.jump.process import JumpProcess
from malliax.paths.processes.mixed import MixedPoisson
from malliax.paths.processes.nonhomogeneous import NonHomogeneousPoisson
from malliax.paths.processes.poisson import Poisson
from malliax.paths.processes.renewal import Renewal
from malliax.paths.processes.streams import Streams
from malliax.paths.processes.telegraph import TelegraphPoisson
from malliax.results.comparison import Comparison, Verdict
from malliax.results.convergence import Convergence
from malliax.results.estimate import Estimate, Sensitivities
from malliax.results.hessian import Hessian
from malliax.results.optimum import Optimum
from malliax.results.pooling import combine

__all__ = [
    "AccuracyWarning",
    "AddOnePoint",
    "Additive",
    "Auto",
    "Comparison",
    "Constraint",
    "Convergence",
    "Covariance",
    "Direction",
    "Empirical",
    "Estimate",
    "Estimator",
    "Events",
    "FiniteDifference",
    "Fixed",
    "Hawkes",
    "Hessian",
    "Joint",
    "JumpProcess",
    "LikelihoodRatio",
    "LongRun",
    "Malliavin",
    "Marks",
    "MixedPoisson",
    "Model",
    "NonHomogeneousPoisson",
    "Optimum",
    "Pathwise",
    "Poisson",
    "Projection",
    "Quantile",
    "Ratio",
    "ReliabilityWarning",
    "Renewal",
    "Sensitivities",
    "Shortfall",
    "Statistic",
    "Streams",
    "TelegraphPoisson",
    "Variance",
    "Verdict",
    "Weight",
    "WeightTerms",
    "combine",
    "compare",
    "convergence",
    "cross_check",
    "differentiable",
    "exceeds",
    "expectation",
    "expectation_ratio",
    "hessian",
    "malliavin_derivative",
    "minimize",
    "models",
    "parabola",
    "sample",
    "sample_events",
    "sample_terms",
    "sensitivity",
    "sine",
    "weight_terms",
]

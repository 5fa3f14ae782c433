"""Unbiased sensitivities of Poisson-driven systems, by Malliavin calculus and autodiff."""

from malliax import models
from malliax._version import __version__ as __version__
from malliax._warnings import AccuracyWarning, ReliabilityWarning
from malliax.entry.compare import compare
from malliax.entry.convergence import convergence
from malliax.entry.cross_check import cross_check
from malliax.entry.differentiable.function import differentiable
from malliax.entry.expectation import expectation, expectation_ratio
from malliax.entry.hessian import hessian
from malliax.entry.samples import sample, sample_events
from malliax.entry.sensitivity import sensitivity
from malliax.entry.terms import sample_terms
from malliax.estimators.add_one_point import AddOnePoint
from malliax.estimators.auto import Auto
from malliax.estimators.base import Estimator
from malliax.estimators.finite_difference import FiniteDifference
from malliax.estimators.likelihood_ratio import LikelihoodRatio
from malliax.estimators.malliavin import Malliavin
from malliax.estimators.pathwise import Pathwise
from malliax.estimators.projection import Projection
from malliax.estimators.weight import Weight
from malliax.events import Events
from malliax.laws.empirical import Empirical
from malliax.laws.joint import Joint
from malliax.methods.malliavin.directions import Covariance, Direction, Marks
from malliax.methods.malliavin.operators import WeightTerms, malliavin_derivative, weight_terms
from malliax.methods.malliavin.perturbations import parabola, sine
from malliax.model import Additive, Model
from malliax.parameters import Fixed
from malliax.payoffs import Quantile, Ratio, Shortfall, exceeds
from malliax.processes.hawkes import Hawkes
from malliax.processes.jump.process import JumpProcess
from malliax.processes.mixed import MixedPoisson
from malliax.processes.nonhomogeneous import NonHomogeneousPoisson
from malliax.processes.poisson import Poisson
from malliax.processes.streams import Streams
from malliax.processes.telegraph import TelegraphPoisson
from malliax.results.comparison import Comparison
from malliax.results.convergence import Convergence
from malliax.results.estimate import Estimate, Sensitivities, combine
from malliax.results.hessian import Hessian
from malliax.results.verdict import Verdict

__all__ = [
    "AccuracyWarning",
    "AddOnePoint",
    "Additive",
    "Auto",
    "Comparison",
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
    "Malliavin",
    "Marks",
    "MixedPoisson",
    "Model",
    "NonHomogeneousPoisson",
    "Pathwise",
    "Poisson",
    "Projection",
    "Quantile",
    "Ratio",
    "ReliabilityWarning",
    "Sensitivities",
    "Shortfall",
    "Streams",
    "TelegraphPoisson",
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
    "models",
    "parabola",
    "sample",
    "sample_events",
    "sample_terms",
    "sensitivity",
    "sine",
    "weight_terms",
]

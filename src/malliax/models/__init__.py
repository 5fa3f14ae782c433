"""Ready-made systems, each with a `Model` to simulate and exact results to compare with.

A system is a frozen dataclass that subclasses `_system.System`, in a module of its own. Its model
uses the library as any user's does. Its exact results come from transforms, lattices and quadrature
in `numerics` and the `*_law` modules, and not from simulated paths, so they can test the
estimators. "The main paper" is Roumelioti and Zazanis, *Paired Type-II Shot-Noise Counters and
Infinite Server Queues*.
"""

from malliax.models.additive_law import AdditiveLaw
from malliax.models.averages import event_average, time_average
from malliax.models.compound_poisson import CompoundPoisson
from malliax.models.fluid_queue import FluidQueue
from malliax.models.insurance import InsuranceReserve
from malliax.models.mg1 import MG1
from malliax.models.monitoring.particles import MonitoredParticles, OptimalPeriod
from malliax.models.monitoring.regimes import (
    Cycle,
    LevyStructured,
    LoadIndependent,
    Parallel,
    Sequential,
)
from malliax.models.paired_counters import PairedCounters
from malliax.models.parallel_queues import ParallelQueues
from malliax.models.shot_noise import ShotNoise
from malliax.models.telegraph_counter import TelegraphCounter

__all__ = [
    "MG1",
    "AdditiveLaw",
    "CompoundPoisson",
    "Cycle",
    "FluidQueue",
    "InsuranceReserve",
    "LevyStructured",
    "LoadIndependent",
    "MonitoredParticles",
    "OptimalPeriod",
    "PairedCounters",
    "Parallel",
    "ParallelQueues",
    "Sequential",
    "ShotNoise",
    "TelegraphCounter",
    "event_average",
    "time_average",
]

"""Maximum likelihood: the methods that give a likelihood, and the search that climbs it."""

from ssm._inference.likelihood.approximate import Extended, Unscented
from ssm._inference.likelihood.em.method import EM
from ssm._inference.likelihood.grid import Grid
from ssm._inference.likelihood.if2 import Iterated
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.method import Method
from ssm._inference.likelihood.simulated import Nais, Spdk
from ssm._inference.likelihood.switching import Kim

# The first that suits a system is its default.
METHODS: tuple[type[Method], ...] = (Kalman, EM, Nais, Spdk, Grid, Iterated, Unscented, Extended, Kim)

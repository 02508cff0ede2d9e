"""Ψ under fading with memory: the largest eigenvalue of the transition kernel times ψ.

With h its right eigenvector, Ψ = E[ψ·h]/E[h]. So the mean deficit is a mean under the law weighted by h,
which keeps its digits where Ψ is near 1.
"""

from fbljax.engine.link import Link
from fbljax.engine.memory.continuous import OnLattice
from fbljax.engine.memory.finite import OnStates
from fbljax.model.fading.diffusions import Diffusion


def memory_of(link: Link) -> OnLattice | OnStates:
    return OnLattice() if isinstance(link.fading.chain(), Diffusion) else OnStates()

"""The delays of packets in a queue that is run forwards, in blocks of arrivals as the rest."""

import numpy as np
from numpy.random import Generator

from fbljax.analysis.simulation.tail import TIE
from fbljax.model.traffic import Packets


class Arrivals:
    """One packet of each block stands for all of that block's, and is followed until it has left."""

    def __init__(self, traffic: Packets, rng: Generator) -> None:
        self.traffic, self.rng, self.clock = traffic, rng, rng.random() * traffic.bits
        self.counts = np.zeros(1)
        self.waiting = np.empty(
            (4, 0)
        )  # the service still needed, the block of arrival, the weight, the batch

    def next(self, blocks: int) -> np.ndarray:
        """What joins the queue before each of the next blocks is served: the arrivals of the one before."""
        clock, self.clock = self.clock + np.arange(blocks), self.clock + blocks
        before, self.counts = self.counts[-1], self.traffic.counts(1 / self.traffic.bits, clock, 1, self.rng)
        return np.r_[before, self.counts[:-1]] * self.traffic.bits

    def departures(self, service: np.ndarray, left: np.ndarray, batches: np.ndarray, is_last: bool) -> tuple:
        """The delay, weight and batch of those that leave. `left` is the backlog after each block's service.

        A part of a block serves its share. At the end, those still waiting count with their delay so far.
        """
        served, blocks = np.r_[0, np.cumsum(service)], np.flatnonzero(self.counts[: service.size])
        ranks = np.floor(self.rng.random(blocks.size) * self.counts[blocks]) + 1
        needs = served[blocks + 1] + left[blocks] + (ranks + 1 - TIE) * self.traffic.bits
        packets = np.concatenate([self.waiting, [needs, blocks + 1, self.counts[blocks], batches[blocks]]], 1)
        stays = packets[0] > served[-1]
        self.waiting = packets[:, stays] - [[served[-1]], [service.size], [0], [0]]
        needs, arrivals, weights, batches = packets if is_last else packets[:, ~stays]
        ends = np.clip(np.searchsorted(served, needs), 1, service.size)
        delays = ends - arrivals - np.clip((served[ends] - needs) / (service[ends - 1] + 1e-300), 0, 1)
        return delays, weights, batches.astype(int)

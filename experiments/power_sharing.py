"""Share one transmitter's power among links with different fading and delay targets.

Each link has a band of its own. Adam maximises the sum of the logarithms of their traffic, which is
proportional fairness, with gradients through `max_arrival_rate` and each link's best eps and theta.

    python -m experiments.power_sharing [FOLDER]
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import fbljax as fbl
from experiments import style


class Link(NamedTuple):
    name: str
    full_snr_db: float  # the mean SNR if it had all the power
    shape: float  # of its Nakagami fading
    m: float
    delay: float
    violation: float


LINKS = (
    Link("robot arm", 14, 2, 100, 3, 1e-6),
    Link("vehicle", 13, 1, 200, 5, 1e-5),
    Link("camera", 32, 4, 1000, 20, 1e-3),
    Link("sensor", 22, 0.7, 500, 50, 1e-2),
)


class Study(NamedTuple):
    """One row for each step, from the equal split on, and one column for each link."""

    shares: np.ndarray
    traffic: np.ndarray
    marginal: np.ndarray  # d ln(traffic)/d share less its mean over the budget: zero at the optimum

    @property
    def fair_mean(self) -> np.ndarray:
        return np.exp(np.log(self.traffic).mean(axis=1))


def traffic(shares: Array, eps: float | str) -> Array:
    """Bits per channel use. One class of fading law, with an array of parameters, makes this one call."""
    _, full_snr_db, shape, m, delay, violation = map(np.array, zip(*LINKS, strict=True))
    snr, fading = shares * 10 ** (full_snr_db / 10), fbl.Nakagami(shape=shape)
    design = fbl.max_arrival_rate(m=m, snr=snr, delay=delay, violation=violation, eps=eps, fading=fading)
    return design.arrival_rate


def share_power(steps: int = 60, eps: float | str = "optimal") -> Study:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps), b1=0.7)

    def loss(logits: Array) -> tuple[Array, Array]:
        carried = traffic(jax.nn.softmax(logits), eps)  # the softmax spends the budget exactly
        return -jnp.log(carried).sum(), carried

    def step(state: Any, _: None) -> tuple[Any, Any]:
        logits, moments = state
        gradient, carried = jax.grad(loss, has_aux=True)(logits)
        updates, moments = optimiser.update(gradient, moments)
        shares = jax.nn.softmax(logits)
        return (optax.apply_updates(logits, updates), moments), (shares, carried, -gradient / shares)

    with jax.enable_x64():
        equal = jnp.zeros(len(LINKS))
        history = jax.lax.scan(step, (equal, optimiser.init(equal)), length=steps)[1]
    return Study(*map(np.asarray, history))


def table(study: Study) -> str:
    lines = [f"{'link':<16}{'share':>8}{'equal split':>14}{'optimised':>12}   bit/channel use"]
    names, shares = [*(link.name for link in LINKS), "geometric mean"], [*study.shares[-1], 1]
    before, after = np.c_[study.traffic, study.fair_mean][[0, -1]]
    for row in zip(names, shares, before, after, strict=True):
        lines.append("{:<16}{:>8.1%}{:>14.4f}{:>12.4f}".format(*row))
    return "\n".join([*lines, f"gain over the equal split: {after[-1] / before[-1] - 1:.1%}"])


def draw(study: Study, stem: Path) -> None:
    with style.styled_figure(panels=2) as figure:
        left, right = figure.axes
        names = [link.name for link in LINKS]
        left.plot(study.shares, label=names)
        left.set(xlabel="Adam step", ylabel="share of the power", ylim=(0, None))
        right.plot(study.traffic / study.traffic[0])
        right.plot(study.fair_mean / study.fair_mean[0], "--", color=style.GREY, label="geometric mean")
        right.set(xlabel="Adam step", ylabel="traffic, relative to the equal split")
        figure.legend(loc="outside upper center", ncols=len(LINKS) + 1)
        style.save(figure, stem)


def main(folder: str = "out") -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    study = share_power()
    print(table(study))
    draw(study, Path(folder) / "power_sharing")


if __name__ == "__main__":
    main(*sys.argv[1:2])

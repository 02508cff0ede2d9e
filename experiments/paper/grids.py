"""The ranges over which figures are drawn and claims are checked. The paper's text gives few of them."""

import numpy as np

PRINTED_THETAS = (0, 0.001, 0.01, 0.1)
BLOCKLENGTH_THETAS = (0, 0.001)
SNR_THETAS = (0, 0.001, 0.01)

THETA = np.geomspace(1e-4, 1, 49)
WIDE_THETA = np.append(THETA, np.geomspace(1, 2, 5)[1:])
EPS = np.concatenate([np.geomspace(1e-5, 0.05, 45, endpoint=False), np.linspace(0.05, 0.99, 32)])
BLOCKLENGTH = np.geomspace(20, 20_000, 31)
SNR_DB = np.linspace(-10, 20, 21)
RATE = 3 * np.linspace(0.01, 1, 120) ** 2

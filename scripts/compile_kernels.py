"""Compile the kernels by solving a tiny model of each kind. `--all` includes the trajectories."""

import sys
import warnings

import numpy as np

import hoqst_hpc as hq

ANNEAL = "-(1 - s)*X0 - s*Z0"
bath = hq.Noise("Z", hq.Ohmic(1e-4, 4, 16))
warnings.simplefilter("ignore", hq.HoqstWarning)
hq.solve(hq.Model(ANNEAL, "+", 5), "schrodinger")
hq.solve(hq.Model(ANNEAL, "+", 5, bath), "ame")
hq.solve(hq.Model(ANNEAL + " + Y0", "+", 5, bath), "ame")
slow_decay = hq.Noise("0.05*X0", hq.Lindblad(1))  # long steps over a coherence average its phases
hq.solve(hq.Model("(0.3 + s)*Z0", "+", 400, slow_decay), "lindblad", method="collocation")
ladder = np.diag(np.sqrt(np.arange(1, 40)), 1)  # with so many levels, small elements are left out
pushed = ladder.T @ ladder + 0.1 * (ladder + ladder.T)
oscillator = hq.Model(pushed, np.eye(40)[1], 0.5, hq.Noise(ladder, hq.Lindblad(0.01)))
hq.solve(oscillator, "lindblad", method="collocation")
if "--all" in sys.argv:
    telegraph = hq.Noise("Z", hq.Fluctuators([0.01], [0.1]))
    for noise, equation in ((bath, "ame"), ([bath, telegraph], "ame"), (telegraph, "redfield")):
        hq.solve(hq.Model(ANNEAL, "+", 5, noise), equation, trajectories=1000, seed=0)

"""A DMFT loop of your own around ctqmc.Solver: the doped Hubbard model on the Bethe lattice.

Start it with `python dmft_loop.py`, or `mpirun -n 4 python dmft_loop.py`.
"""

import numpy as np
from mpi4py import MPI

import ctqmc

beta, u, mu, t = 5.0, 2.0, 0.5, 0.5
n = np.arange(200)
i_nu = 1j * (2 * n + 1) * np.pi / beta
case = {"beta": beta, "impurity": {"orbitals": 1, "mu": mu}, "interaction": {"type": "kanamori", "u": u}}

solver = ctqmc.Solver(MPI.COMM_WORLD)
sigma = np.full(len(n), u / 2, dtype=complex)
for iteration in range(8):
    # The semicircular band's G solves G = 1 / (z - t^2 G), and its bath is Delta = t^2 G.
    z = i_nu + mu - sigma
    delta = t**2 * 2 / (z + z * np.sqrt(1 - 4 * t**2 / z**2))

    result = solver.solve(case | {"bath": {"delta_iw": delta[:, None, None]}}, steps=8e5)

    previous, sigma = sigma, result.self_energy((0, 0), n).value
    if MPI.COMM_WORLD.rank == 0:
        filling, change = result.density(0, spin="density"), abs(sigma - previous)[:4].max()
        print(f"{iteration}: filling {filling.value.real:.4f} +- {filling.error:.4f}, Sigma changed by {change:.4f}")

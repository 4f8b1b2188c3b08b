"""Each rank fills an accumulator, and rank 0 gets their sum: mpirun -n 2 python mpi_reduce.py"""

import numpy as np
from mpi4py import MPI

import varce

world = MPI.COMM_WORLD
problem = varce.problems.beta_normal()
accumulator = varce.Accumulator()

# A stream for each block rather than each rank, so the draws do not depend on the ranks.
for block in range(world.rank, 40, world.size):
    rng = np.random.default_rng([2024, block])
    accumulator.add_groups(problem.inner(rng, problem.outer(rng, 1000), 22))

total = world.reduce(accumulator, op=MPI.SUM, root=0)
if world.rank == 0:
    result = total.result()
    print(f"{world.size} ranks, {result.n_groups} scenarios: between = {result.between:.10f}")

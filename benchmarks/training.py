"""The loss on the hard problems, and the time that `fit` takes: python benchmarks/training.py"""

import sys
import time

import numpy as np
import programs
import scipy.sparse
from common import machine, show

import unrolled
from unrolled import algorithms
from unrolled.training.families import gathered
from unrolled.training.tuning import scores_by_layer

KEYS = "median_distance", "p95_distance", "worst_distance", "violation"


def fitted(layer, problems, **options):
    started = time.perf_counter()
    network = unrolled.fit(unrolled.unroll(layer, 15), problems, progress=False, **options)
    return network, time.perf_counter() - started


def losses():
    family, rows = programs.quadrotor(1500, np.random.default_rng(0)), []
    seen, unseen = family.part(slice(1000)).posed(), family.part(slice(1000, None)).posed()
    unseen = gathered(unseen, None, solved=True)
    for loss in ("distance", "rms_distance"):
        scores = scores_by_layer(fitted(algorithms.freed_admm(), seen, loss=loss)[0], unseen)[-1]
        rows.append([loss, *(f"{scores[key]:.1e}" for key in KEYS)])
    show(["loss", "median", "95th percentile", "worst", "worst violation"], rows)


def times():
    family = programs.masses(1000, np.random.default_rng(0))
    sparse = family._replace(P=scipy.sparse.csr_array(family.P), A=scipy.sparse.csr_array(family.A))
    fitted(algorithms.admm(), family.posed(), steps=1)  # loads Lightning and the kernels
    jobs = {
        "anderson_admm": (algorithms.anderson_admm, family.posed()),
        "freed_admm": (algorithms.freed_admm, family.posed()),
        "freed_admm, a list of single programs": (
            algorithms.freed_admm,
            [family.part(number).posed() for number in range(1000)],
        ),
        "freed_admm, sparse matrices": (algorithms.freed_admm, sparse.posed()),
    }
    rows = [[name, f"{fitted(layer(), posed)[1]:.0f}"] for name, (layer, posed) in jobs.items()]
    show(["15 layers on 1,000 programs", "seconds"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    for job in (losses, times):
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            job()

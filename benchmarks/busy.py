"""The learned models while another program takes one core: python benchmarks/busy.py"""

import signal
import statistics
import subprocess
import sys
import time
from functools import partial

import torch
from common import in_turns, machine, noisy, photograph, show

import unrolled
from unrolled.operators import Convolution, motion_kernel

ROUNDS = 5
SETTLING = 1.5  # seconds, so that a quiet call meets threads that know it to be quiet


def main(rival: subprocess.Popen) -> None:
    kernel, rows = motion_kernel(21, 30), []
    for kind, name in {"grey": "camera", "colour": "astronaut"}.items():
        blurred = noisy(Convolution(kernel)(photograph(name)), 0.01)
        for job, run in {
            "denoise": partial(unrolled.denoise, noisy(photograph(name))),
            "restore": partial(unrolled.restore, blurred, kernel=kernel),
        }.items():
            times: dict[int, list[float]] = {signal.SIGSTOP: [], signal.SIGCONT: []}
            run()
            for _ in range(ROUNDS):
                for order, own in times.items():
                    rival.send_signal(order)
                    time.sleep(SETTLING)
                    own += in_turns(run, rounds=1)
            quiet, busy = map(statistics.median, times.values())
            cells = f"{1000 * quiet:.0f}", f"{1000 * busy:.0f}", f"{quiet / busy:.2f}×"
            rows.append([f"{job}, {kind}", *cells])
    show(["512²", "quiet, ms", "one core taken, ms", "ratio"], rows)


if __name__ == "__main__":
    print(machine(), end="\n\n")
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process, torch.no_grad():
        try:
            main(process)
        finally:
            process.kill()

"""The Eb/N0 that the benchmark of unsourced access needs for 5 % of missed and false messages.

python scripts/unsourced.py FOLDER USERS:TRIALS:EBN0,EBN0... ...

Each entry runs so many users at those Eb/N0 in dB. The crossing is interpolated in the logarithm of
the error rate. FOLDER keeps the runs, and gets unsourced.csv and unsourced.png.
"""

import math
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from tumatorch.cli.main import main as command
from tumatorch.io.files import write_table
from tumatorch.runs.trial_table import read_trials

TARGET, SYMBOLS_A_BIT = 0.05, 32
# Read from the plot of Gkagkos, Narayanan, Chamberland and Georghiades.
FASURA = {100: -12.3, 300: -11.65, 500: -10.9, 800: -8.5}


def errors(folder: Path, users: int, trials: int, eb_n0: float) -> dict[str, float]:
    out, snr = folder / f"{users}_{eb_n0:g}", eb_n0 - 10 * math.log10(SYMBOLS_A_BIT)
    keys = [f"scenario.{key}={users}" for key in ("users", "active_messages")]
    keys += [f"scenario.snr_db={snr}", f"trials={trials}", "trace_trials=0", f"out={out}"]
    if status := command(["evaluate", "scenario=unsourced", "decoder=payload", *keys]):
        sys.exit(status)
    missed, false = (np.array([row[k] for row in read_trials(out)]) for k in ("missed", "false"))
    rates = missed / users + false / (users - missed + false).clip(min=1)
    stderr = rates.std(ddof=1) / math.sqrt(len(rates)) if len(rates) > 1 else math.nan
    about = {"users": users, "eb_n0_db": eb_n0, "trials": len(rates)}
    return about | {"error_rate": rates.mean(), "error_rate_stderr": stderr}


def main(folder: Path, entries: list[str]) -> None:
    rows, needed = [], {}
    for users, trials, levels in (entry.split(":") for entry in entries):
        points = [errors(folder, int(users), int(trials), float(x)) for x in levels.split(",")]
        rows += points
        logs = np.log([max(point["error_rate"], 1e-3) for point in points])
        if logs.min() <= math.log(TARGET) <= logs.max():
            levels_db = np.array([point["eb_n0_db"] for point in points])[logs.argsort()]
            needed[int(users)] = np.interp(math.log(TARGET), np.sort(logs), levels_db)
        print(f"{users} users need an Eb/N0 of {needed.get(int(users), math.nan):.2f} dB")
    write_table(folder / "unsourced.csv", rows)
    axes = (figure := Figure((4.6, 3), layout="constrained")).subplots()
    axes.plot(
        list(FASURA), list(FASURA.values()), "s--", color="0.5", label="FASURA, from its plot"
    )
    axes.plot(list(needed), list(needed.values()), "o-", label="decoder=payload")
    axes.set(xlabel="users", ylabel="Eb/N0 for 5 % of errors (dB)")
    axes.legend()
    figure.savefig(folder / "unsourced.png", dpi=150)


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    main(Path(sys.argv[1]), sys.argv[2:])

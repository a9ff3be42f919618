"""Random runs with several troubles at once, judged over the whole of each frame."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
from tests.end_to_end.troubles import are_wrong, judge, random_scene


def attempt(seed, run):
    scene, words = random_scene(seed, run)
    errors = judge(scene)
    if are_wrong(errors).any():
        print(f"run {run} is wrong by {np.nanmax(errors[:, 0]):.1f} pixels; {words}", flush=True)
    return errors


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    with ProcessPoolExecutor() as pool:
        runs = list(pool.map(partial(attempt, options.seed), range(options.runs)))
    true, stated = np.concatenate(runs).T
    print(f"runs with a wrong frame   {sum(are_wrong(run).any() for run in runs)} of {len(runs)}")
    print(f"frames within a pixel     {np.mean(true < 1):.1%} of {true.size}")
    print(f"frames left alone         {np.isnan(true).mean():.1%}")
    print(f"max_err over true, median {np.nanmedian(stated / true):.2f}")


if __name__ == "__main__":
    main()

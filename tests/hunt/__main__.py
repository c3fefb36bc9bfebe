"""Run many problems and print the tally. The exit status is 1 if any is silently wrong or crashes."""

import argparse
import collections
import signal
import sys

from tests.hunt.kinds import KINDS, draw, kind_of
from tests.hunt.verdicts import Trial, Verdict, tried


class _OutOfTime(BaseException):
    pass


def _stop(*_):
    raise _OutOfTime


def _tried_within(problem, limit):
    if not hasattr(signal, "setitimer"):
        return tried(problem)
    signal.signal(signal.SIGPROF, _stop)
    signal.setitimer(signal.ITIMER_PROF, limit)
    try:
        return tried(problem)
    except _OutOfTime:
        return Trial(
            Verdict.STOPPED, limit, f"method {problem.solve['method']}, tol {problem.solve['tol']:g}"
        )
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def _line(seed, trial):
    kind = kind_of(seed).__name__
    return f"{seed:5} {kind:18} {trial.seconds:5.2f} s  {trial.verdict.value}: {trial.note:.240}"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.hunt", description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=2000, help="the number of seeds")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--kinds", nargs="+", choices=[kind.__name__ for kind in KINDS], help="skip the others"
    )
    parser.add_argument("--seeds", type=int, nargs="+", help="run only these, and print their problems")
    parser.add_argument("--limit", type=float, default=60, help="processor seconds for one problem")
    parser.add_argument("--verbose", action="store_true", help="also list the warnings and refusals")
    options = parser.parse_args()
    faults, trials = (Verdict.WRONG, Verdict.FOREIGN), {}
    for seed in options.seeds or range(options.first, options.first + options.count):
        if options.kinds and kind_of(seed).__name__ not in options.kinds:
            continue
        problem = draw(seed)
        if options.seeds:
            print(problem)
        trial = trials[seed] = _tried_within(problem, options.limit)
        if (
            options.seeds
            or trial.verdict in faults
            or (options.verbose and trial.verdict is not Verdict.RIGHT)
        ):
            print(_line(seed, trial), flush=True)
    groups = collections.defaultdict(list)
    for seed, trial in trials.items():
        groups[kind_of(seed).__name__].append(trial)
    print(f"\n{'kind':18}", *(verdict.value for verdict in Verdict), "seconds", sep="  ")
    for name, group in {**groups, "all": list(trials.values())}.items():
        counts = (
            f"{sum(each.verdict is verdict for each in group):{len(verdict.value)}}" for verdict in Verdict
        )
        print(f"{name:18}", *counts, f"{sum(each.seconds for each in group):7.1f}", sep="  ")
    print("\nThe slowest:")
    for seed in sorted(trials, key=lambda seed: -trials[seed].seconds)[:10]:
        print(_line(seed, trials[seed]))
    return any(trial.verdict in faults for trial in trials.values())


if __name__ == "__main__":
    sys.exit(main())

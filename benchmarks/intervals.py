"""Do 95% intervals hold the truth, and does the J test keep its level, on simulated moments?

    python benchmarks/intervals.py [--surveys 200] [--replications 1] [--weights covariance]
        [--samples 1]

Each survey is a fresh sample, and each calibration has a seed of its own, as each researcher would.
These are counts, so the machine's load does not matter.
"""

import argparse

import numpy as np
from harness import print_table
from in_process import concluded
from simulated_models import ECONOMIES, Economy

from citysweep.calibration.conclusion import Conclusion
from citysweep.calibration.plan import plan_calibration


def calibrated(
    economy: Economy, number: int, is_wrong: bool, options: argparse.Namespace
) -> tuple[Conclusion, int]:
    values, covariance = economy.survey(number, is_wrong, options.samples)
    weight = {"weight": 1.0} if options.weights == "diagonal" else {}
    spec = {
        "model": economy.model,
        "free": economy.bounds,
        "targets": {f"moments[{i}]": {"value": v, **weight} for i, v in enumerate(values)},
        "covariance": covariance,
        "fixed": {"seed": number},
        "simulation": {"parameter": "seed", "replications": options.replications},
    }
    return concluded(plan_calibration(spec), lambda **point: economy.model(**point)["moments"])


def rejections(ends: list[Conclusion]) -> str:
    tests = [end.inference.j_test for end in ends if end.inference and end.inference.j_test]
    return f"{np.mean([test.p_value < 0.05 for test in tests]):.1%} of {len(tests)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(ECONOMIES))
    parser.add_argument("--surveys", type=int, default=200)
    parser.add_argument("--wrong-surveys", type=int, default=20)
    parser.add_argument("--replications", type=int, default=1)
    parser.add_argument("--samples", type=int, default=1, help="a survey's size, in simulations")
    parser.add_argument("--weights", choices=["covariance", "diagonal"], default="covariance")
    options = parser.parse_args()
    intervals, tests = [], []
    for name in options.models:
        economy = ECONOMIES[name]
        runs = [calibrated(economy, n, False, options) for n in range(options.surveys)]
        ends, spent = map(list, zip(*runs, strict=True))
        estimates = np.array([end.best.values for end in ends])
        errors = np.array([end.inference.std_errors for end in ends])
        holds = np.abs(estimates - list(economy.truth.values())) <= 1.96 * errors
        for i, parameter in enumerate(economy.truth):
            sizes = (f"{size:.3g}" for size in (estimates[:, i].std(), np.nanmedian(errors[:, i])))
            intervals.append([name, parameter, f"{holds[:, i].mean():.1%}", *sizes])
        wrong = [calibrated(economy, n, True, options)[0] for n in range(options.wrong_surveys)]
        warned = sum(bool(end.warnings) for end in ends)
        tests.append([name, rejections(ends), rejections(wrong), warned, f"{np.median(spent):.0f}"])
    header = ["Model", "Parameter", "Holds the truth", "Spread of estimates", "Median std. error"]
    print_table(header, intervals)
    header = [
        "Model",
        "J rejects it when true",
        "When wrong",
        "Fits with warnings",
        "Median trials",
    ]
    print_table(header, tests)


if __name__ == "__main__":
    main()

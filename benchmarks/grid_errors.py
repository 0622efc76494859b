"""Check the grid's promise, an error below 1e-6 or a warning, on seeded hard cases against the tests' own oracle.

python -m benchmarks.grid_errors [first seed] [last seed + 1]
"""

import sys
import warnings

import numpy as np

import ssm
from tests.oracles import hard_cases


def main(first: int = 0, stop: int = 200) -> None:
    silent, warned = [], 0
    for seed in range(first, stop):
        case = hard_cases.case(seed)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ssm.SSMWarning)
            try:
                result = ssm.grid_filter(case.system, case.y)
                for effort in (1, 1), (1, 2), (3, 1):  # The oracle's own grid may be the one at fault.
                    if max(errors := hard_cases.errors(case, result, case.truth(*effort))) < 3e-7:
                        break
            except ssm.InputError as error:
                print(f"{case.name}: refused: {error}", flush=True)
                continue
        doubts = [str(each.message) for each in caught if each.category is ssm.SSMWarning]
        if doubts:
            warned += 1
        else:
            silent.append(errors)
        if doubts or not max(errors) < 1e-6:
            print(f"{case.name}: {errors[0]:.1e} {errors[1]:.1e} {errors[2]:.1e}", *doubts[:1], flush=True)
    loglik, moments, quantiles = np.max(silent, axis=0)
    print(f"{warned} warned. The largest errors of the other {len(silent)}:")
    print(f"log-likelihood {loglik:.1e}, moments {moments:.1e} sd, quantiles {quantiles:.1e} in probability")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

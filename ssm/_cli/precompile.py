"""`ssm compile`: filling the cache before anyone waits for it."""

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable

from ssm._core.threads import thread_count
from ssm_kernels.cache import writable_folder
from ssm_kernels.compile import compile_unreached, on_first_compile, require_jit


def rehearse(rehearsal: Callable[[], None]) -> str:
    """Run it, compile the branches that it did not take, and say whether there was anything to do."""
    compiled: list[bool] = []
    with warnings.catch_warnings(), on_first_compile(lambda: compiled.append(True)):
        warnings.simplefilter("ignore")  # The series and the samples are too small to trust.
        rehearsal()
        compile_unreached()
    return f"{rehearsal.__name__.replace('_', ' ')}: {'compiled' if compiled else 'in the cache'}"


def fill_cache(options: Namespace) -> None:
    """Numba compiles one function at a time in a process, so the cores get a process each."""
    from joblib import Parallel, delayed

    from ssm._cli.rehearsals import REHEARSALS

    require_jit()
    folder, workers = writable_folder(), min(thread_count(options.workers, "--workers"), len(REHEARSALS))
    pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
    for outcome in pool(map(delayed(rehearse), REHEARSALS)):
        print(f"ssm: {outcome}", file=sys.stderr)
    print(folder)

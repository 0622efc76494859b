"""Running chains: side by side in short turns, or as the tasks of an executor."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from ssm._core.threads import in_order
from ssm._inference.bayes.chain import Chain, Output, Task

_TURN = 0.1  # Seconds between returns to Python, where Ctrl-C is heard.
Report = Callable[[int], object]


def run_chain(task: Task) -> Output:
    """One whole chain."""
    chain = task.sampler.chain(task)
    _take_turns([chain], 1, lambda done: None)
    return chain.output()


def run_here(tasks: Sequence[Task], threads: int, report: Report) -> tuple[list[Output], bool]:
    """The chains' outputs, and whether Ctrl-C cut them short. Before there is a draw to keep, it propagates."""
    chains = [task.sampler.chain(task) for task in tasks]
    try:
        _take_turns(chains, min(threads, len(chains)), report)
    except KeyboardInterrupt:
        if any(chain.done <= chain.task.warmup for chain in chains):
            raise
        return [chain.output() for chain in chains], True
    return [chain.output() for chain in chains], False


def run_on(executor: Any, tasks: Sequence[Task], report: Report) -> tuple[dict[int, Output], bool]:
    """Outputs by the number of their chain. Ctrl-C keeps the chains that have finished."""
    futures = [executor.submit(run_chain, task) for task in tasks]
    outputs: dict[int, Output] = {}
    try:
        for i, future in enumerate(futures):
            outputs[i] = future.result()
            report(tasks[i].warmup + tasks[i].draws)
    except BaseException as error:
        for i, future in enumerate(futures):
            if not future.done():
                future.cancel()
            elif i not in outputs and not future.cancelled() and future.exception() is None:
                outputs[i] = future.result()
        if not isinstance(error, KeyboardInterrupt) or not outputs:
            raise
        return outputs, True
    return outputs, False


def _take_turns(chains: Sequence[Chain], threads: int, report: Report) -> None:
    """Chains keep in step, so that an interruption finds them all equally long."""
    steps = 2

    def turn(chain: Chain) -> int:
        before = chain.done
        chain.advance(steps)
        return chain.done - before

    while chains[0].done < chains[0].total:
        began = time.perf_counter()
        for done in in_order(turn, chains, threads):
            report(done)
        steps = max(1, int(steps * min(8, _TURN / (time.perf_counter() - began + 1e-9))))

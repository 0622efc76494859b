"""The chain of the regimes themselves: its long-run probabilities, and a path drawn from it."""

from ssm_kernels.compile import Floats, Ints, inline, kernel
from ssm_kernels.finite.chain import pick
from ssm_kernels.simd.memory import at

_SINGULAR = 1e-14


@inline
def solve_chain(P: Floats, transposed: bool, x: Floats, A: Floats) -> bool:
    """Replace x by the solution z of (I - P + 1 1') z = x, or of its transpose. A, (k, k), is scratch.

    There is none, and the result is False, if the chain has two sets of regimes that it can never leave.
    """
    k = len(x)
    for i in range(k):
        for j in range(k):
            A[i, j] = (2.0 if i == j else 1.0) - (P[j, i] if transposed else P[i, j])
    for j in range(k):
        pivot = j
        for i in range(j + 1, k):
            if abs(A[i, j]) > abs(A[pivot, j]):
                pivot = i
        if not abs(A[pivot, j]) > _SINGULAR:
            return False
        x[j], x[pivot] = x[pivot], x[j]
        for column in range(k):
            A[j, column], A[pivot, column] = A[pivot, column], A[j, column]
        for i in range(k):
            if i != j:
                factor = A[i, j] / A[j, j]
                x[i] -= factor * x[j]
                for column in range(k):
                    A[i, column] -= factor * A[j, column]
    for j in range(k):
        x[j] /= A[j, j]
    return True


@kernel
def ergodic(P: Floats, pi: Floats, A: Floats) -> bool:
    """The probabilities with pi' P = pi', which solve pi' (I - P + 1 1') = 1'. Says whether they are unique."""
    for j in range(len(pi)):
        pi[j] = 1.0
    unique = solve_chain(P, True, pi, A)
    for j in range(len(pi)):
        if pi[j] < _SINGULAR:
            pi[j] = 0.0
    return unique


@kernel
def draw_regimes(initial: Floats, transition: Floats, uniforms: Floats, path: Ints) -> None:
    """A path of n regimes, from as many uniform numbers. `transition`, (1 or n, k, k), leads into each time."""
    for t in range(len(path)):
        chances = initial if t == 0 else at(transition, t)[path[t - 1]]
        path[t] = pick(chances, uniforms[t])

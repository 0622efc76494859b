"""`Live`: a filter that takes data as it arrives. An `Online` is a handle on one.

It has two ways to go on. The general one makes a longer `Tail`, builds the system for its rows and runs an engine on
them. The quick one is for a few ordinary rows: it notes them in a `Backlog`, and steps through a `Horizon` that was
built earlier. It never raises an error of its own. At any trouble it gives up, and the general way meets the trouble.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

from ssm._core.results import Forecast
from ssm._core.systems import System
from ssm._inference.likelihood.method import Filtering
from ssm._inference.live.backlog import Backlog, Chunk
from ssm._inference.live.horizon import Horizon, foreseeable, horizon
from ssm._inference.live.tail import Tail


class Live(ABC):
    kind: ClassVar[str]  # What a method's `live` and a saved file call it.

    def __init__(self, tail: Tail, loglik: float) -> None:
        self._backlog, self.loglik = Backlog(tail), loglik
        self._began = self.time
        self._foreseeable: bool | None = None  # Whether the model allows a horizon, once that is known.

    @classmethod
    @abstractmethod
    def begin(cls, tail: Tail, loglik: float, **options: Any) -> Self:
        """One that stands at the end of `tail`."""

    @property
    def time(self) -> int:
        return self._backlog.first + self._backlog.count

    @property
    def tail(self) -> Tail:
        return self._caught_up() if self._backlog.count else self._backlog.tail

    @tail.setter
    def tail(self, tail: Tail) -> None:
        self._backlog = Backlog(tail, self._backlog)

    def take(self, chunk: Any, exog: Any, known: dict[str, Any]) -> Filtering | None:
        """Go on through the arguments of `Online.update`, or change nothing."""
        numbers = None if self._foreseeable is False else self._backlog.read(chunk, exog, known)
        if numbers is not None and self._prepared(len(numbers[0])):
            offered = self._backlog.offered(numbers, chunk, exog)
            if not offered and self._backlog.count:  # It may just be full.
                self.tail = self._caught_up()
                offered = self._backlog.offered(numbers, chunk, exog)
            if offered and (result := self._step(numbers)) is not None:
                return result
        return self._update(self.tail.followed_by(chunk, exog, known))

    @abstractmethod
    def _update(self, tail: Tail) -> Filtering | None:
        """The general way: go on to the end of a longer tail, or change nothing."""

    def _prepared(self, steps: int) -> bool:
        """Get ready for so many steps the quick way, if that is open. A filter with one has the next two as well."""
        return False

    def _step(self, numbers: Chunk) -> Filtering | None:
        """The quick way: go through the rows on offer and count them, or change nothing."""
        return None

    def _caught_up(self) -> Tail:
        """The tail that the general way would have left, after the rows of the backlog."""
        return self._backlog.tail

    def _horizon(self, steps: int, states: int, build: Callable[[Tail], System]) -> Horizon | None:
        tail = self.tail
        if self._foreseeable is None:
            self._foreseeable = foreseeable(tail)
        return horizon(tail, steps, states, self.time - self._began, build) if self._foreseeable else None

    def forecast(self, steps: int, exog: Any, index: Any, options: dict[str, Any]) -> Forecast:
        return self.tail.forecast(steps, exog, index, options)

    def record(self) -> dict[str, Any]:
        """What a checkpoint holds besides the tail."""
        return {"loglik": self.loglik}

    @classmethod
    def restored(cls, tail: Tail, record: dict[str, Any]) -> Self:
        return cls(tail, record["loglik"])

    def __getstate__(self) -> dict[str, Any]:
        """The arguments of the constructor. What the quick way has laid out holds addresses, and is made again."""
        return {"tail": self.tail, "loglik": self.loglik}

    def __setstate__(self, state: dict[str, Any]) -> None:
        type(self).__init__(self, *state.values())

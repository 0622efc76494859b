"""`Live`: a filter that takes data as it arrives. An `Online` is a handle on one."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

from ssm._core.results import Forecast
from ssm._inference.likelihood.method import Filtering
from ssm._inference.live.tail import Tail


class Live(ABC):
    kind: ClassVar[str]  # What a method's `live` and a saved file call it.

    def __init__(self, tail: Tail, loglik: float) -> None:
        self.tail, self.loglik = tail, loglik

    @classmethod
    @abstractmethod
    def begin(cls, tail: Tail, loglik: float, **options: Any) -> Self:
        """One that stands at the end of `tail`."""

    @abstractmethod
    def update(self, tail: Tail) -> Filtering | None:
        """Go on to the end of a longer tail, or change nothing."""

    def forecast(self, steps: int, exog: Any, index: Any, options: dict[str, Any]) -> Forecast:
        return self.tail.forecast(steps, exog, index, options)

    def record(self) -> dict[str, Any]:
        """What a checkpoint holds besides the tail."""
        return {"loglik": self.loglik}

    @classmethod
    def restored(cls, tail: Tail, record: dict[str, Any]) -> Self:
        return cls(tail, record["loglik"])

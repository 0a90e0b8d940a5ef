"""An exception on its way from a worker. One that could not be unpickled would break the pool, and so hide itself."""

import contextlib
import pickle
import traceback
from dataclasses import dataclass

import cloudpickle


class WorkerError(RuntimeError):
    """Stands for an exception that could not be brought from another process, and has its class's name and message."""


@dataclass(frozen=True)
class SentError:
    """Plain data: the exception's last line, its whole traceback, and its pickle if it has one."""

    summary: str
    trace: str
    pickled: bytes

    @classmethod
    def of(cls, error: BaseException) -> "SentError":
        pickled = b""
        with contextlib.suppress(Exception):
            pickled = cloudpickle.dumps(error)
        return cls(_summary(error), "".join(traceback.format_exception(error)), pickled)

    def received(self) -> BaseException:
        """A class with its own `__init__` may fail to load, or load with another message."""
        error: BaseException = WorkerError(self.summary)
        with contextlib.suppress(Exception):
            if _summary(loaded := pickle.loads(self.pickled)) == self.summary:
                error = loaded
        error.__cause__ = WorkerError(f"In the worker:\n{self.trace}")
        return error


def _summary(error: BaseException) -> str:
    return "".join(traceback.format_exception_only(error)).strip()

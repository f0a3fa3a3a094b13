"""An answer that comes later is a Future. Whoever asked may cancel it until it is being carried out."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

Reply = Future[Any]


def fulfil(reply: Reply, action: Callable[[], object]) -> None:
    """Carry out an action unless it has been withdrawn, and answer with what it returns or raises."""
    if reply.set_running_or_notify_cancel():
        try:
            reply.set_result(action())
        except Exception as error:  # No request may end the service.
            reply.set_exception(error)


def refuse(replies: Iterable[Reply], error: Exception) -> None:
    for reply in replies:
        if reply.set_running_or_notify_cancel():
            reply.set_exception(error)

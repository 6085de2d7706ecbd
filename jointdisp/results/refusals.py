"""Names of statsmodels' results that have no meaning here, each with the reason and a remedy."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn, TypeVar

Kind = TypeVar("Kind", bound=type)


class NotApplicable(NotImplementedError, AttributeError):
    """Also an AttributeError, so that table packages which probe with hasattr carry on."""


class _Refused:
    def __init__(self, name: str, reason: str) -> None:
        self._message, self.__doc__ = f"There is no {name}: {reason}", None

    def __get__(self, results: Any, owner: type | None = None) -> NoReturn:
        raise NotApplicable(self._message)


def refusing(reasons: Mapping[str, str]) -> Callable[[Kind], Kind]:
    """A class decorator. Each key has the names, separated by spaces, that share a reason."""

    def decorate(kind: Kind) -> Kind:
        for names, reason in reasons.items():
            for name in names.split():
                setattr(kind, name, _Refused(name, reason))
        return kind

    return decorate

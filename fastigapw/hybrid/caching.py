"""A cached property for objects that belong to one k-point."""

from functools import cached_property
from typing import Any, TypeVar

Value = TypeVar("Value")


class own_property(cached_property[Value]):
    """Up to Python 3.11 `cached_property` has one lock for all instances, so threads would build k-points in turn."""

    def __get__(self, instance: Any, owner: Any = None) -> Value:  # type: ignore[override]
        if instance is None:
            return self  # type: ignore[return-value]
        value = instance.__dict__[self.attrname] = self.func(instance)
        return value

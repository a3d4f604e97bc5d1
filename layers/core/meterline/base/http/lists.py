"""The `take` and `skip` paging of list routes."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from pydantic import Field

from meterline.base.http.filters import Filters
from meterline.base.values.fields import Model

T = TypeVar("T")
S = TypeVar("S")


class Paging(Filters):
    take: int = Field(50, ge=0, le=100)
    skip: int = Field(0, ge=0, le=10**12)


class Meta(Model):
    total: int
    taken: int
    skipped: int


class Listing(Model, Generic[T]):
    meta: Meta
    data: list[T]


def listing(data: list[T], total: int, paging: Paging) -> Listing[T]:
    return Listing(meta=Meta(total=total, taken=len(data), skipped=paging.skip), data=data)


def page_of(everything: Iterable[S], paging: Paging, shown: Callable[[S], T]) -> Listing[T]:
    """Count everything, but convert and keep only the page."""
    data, total = [], 0
    for total, each in enumerate(everything, 1):
        if paging.skip < total <= paging.skip + paging.take:
            data.append(shown(each))
    return listing(data, total, paging)

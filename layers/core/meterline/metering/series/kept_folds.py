"""Folds that are saved for later reads. Each holds for as long as its buckets have the same versions.

They contain users' values, so each is encrypted with a key that is made from those versions. Versions are
random, and a change to any event replaces its buckets'. So the commit that deletes an event also makes every
fold with its values unreadable, even one that a slow read saves afterwards.
"""

import hashlib
import secrets
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from meterline.base.clock import DAY, MILLISECOND, SECOND
from meterline.base.errors import Unavailable
from meterline.base.storage import EXPIRES, Item, Key, OutOfTime, Put, Store, Table, partition
from meterline.base.storage.room import make_room
from meterline.base.values.ids import fingerprint
from meterline.metering.series import Series
from meterline.metering.series.tallies import Bucket

KEPT = 45 * DAY
PART_BYTES = 300 * 1024
_SWELLING = 16
"""About how many times larger a fold is in memory."""
_PART_TIME = 15 * MILLISECOND
"""The least that a part takes to open. No deadline can stop that once it has begun."""

KIND = partition("#folds")
"""No workspace can have this name. The template lets functions that only read usage write under it."""


def is_kept_fold(item: Item) -> bool:
    return bool(item["pk"].startswith(KIND))


def secret_of(buckets: Iterable[Bucket]) -> str:
    return " ".join(f"{each.version} {each.events} {each.first} {each.last}" for each in buckets)


@dataclass(frozen=True)
class Slot:
    """Where one fold is kept. Each part has a partition to itself, so that no series is throttled for it."""

    series: Series
    measure_id: str
    name: str

    def key(self, part: int = 0) -> Key:
        name = fingerprint(self.series.pk, self.measure_id, self.name)
        return Key(Table.USAGE, f"{KIND}{name} {part}", "fold")

    def save(self, store: Store, buckets: Sequence[Bucket], text: str) -> None:
        """The first part comes last, and names the others. A read does not fail for want of saving."""
        nonce, secret = secrets.token_hex(16), secret_of(buckets)
        data = _masked(zlib.compress(text.encode(), 1), nonce, secret)
        common = {"nonce": nonce, "format": 2, EXPIRES: (store.clock.now() + KEPT) // SECOND}
        parts = [{"data": data[at : at + PART_BYTES], **common} for at in range(0, len(data), PART_BYTES)]
        parts[0] |= {"parts": len(parts), "buckets": len(buckets), "proof": fingerprint(nonce, secret)}
        first, *others = (Put(self.key(number), each) for number, each in enumerate(parts))
        with suppress(Unavailable):
            store.each(store.write, others)
            store.write(first)

    def load(self, store: Store, buckets: Sequence[Bucket]) -> tuple[int, str] | None:
        """How many of the buckets, from the first on, the saved text is the fold of."""
        return self.opened(store, buckets, store.get_many([self.key()]).get(self.key()))

    def opened(self, store: Store, buckets: Sequence[Bucket], first: Item | None) -> tuple[int, str] | None:
        if not first:
            return None
        nonce, secret = first["nonce"], secret_of(buckets[: first["buckets"]])
        if first["proof"] != fingerprint(nonce, secret):
            return None
        if store.deadline and store.clock.now() + (first["parts"] - 1) * _PART_TIME > store.deadline:
            raise OutOfTime
        make_room(_SWELLING * first["parts"] * len(first["data"]))
        keys = [self.key(number) for number in range(1, first["parts"])]
        found = store.get_many(keys) if keys else {}
        data = b"".join([first["data"], *(found[key]["data"] for key in keys if key in found)])
        try:
            return first["buckets"], zlib.decompress(_masked(data, nonce, secret)).decode()
        except zlib.error:  # a part has expired, or is of another save
            return None


def _masked(data: bytes, nonce: str, secret: str) -> bytes:
    """SHAKE-256 as a stream cipher, which is its own inverse. The standard library has no other."""
    stream = hashlib.shake_256(f"{nonce} {secret}".encode()).digest(len(data))
    return (int.from_bytes(data) ^ int.from_bytes(stream)).to_bytes(len(data))

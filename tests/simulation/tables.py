"""What DynamoDB holds: items as they are on the wire, an index that lags, and streams in shards."""

import heapq
import zlib
from collections import defaultdict
from itertools import count, takewhile

from meterline.base.clock import SECOND
from meterline.base.storage import EXPIRES, INDEX


class Shard:
    """One reader's place in a part of a stream. Once it is split, new records go to its children."""

    def __init__(self, depth=0):
        self.waiting, self.children, self.depth = [], [], depth

    def add(self, record, rest):
        """`rest` is what its transaction has yet to show. A stream delivers it once that is nothing."""
        if self.children:
            spread = zlib.crc32(repr(record["dynamodb"]["Keys"]).encode())
            self.children[spread >> self.depth & 1].add(record, rest)
        else:
            self.waiting.append((record, rest))

    def split(self):
        self.children = [Shard(self.depth + 1), Shard(self.depth + 1)]

    def unread(self):
        """With those of its descendants."""
        return [record for record, _ in self.waiting] + [
            each for one in self.children for each in one.unread()
        ]

    def is_empty(self):
        return not self.waiting and all(child.is_empty() for child in self.children)

    def read(self, limit):
        return [record for record, _ in takewhile(lambda each: not each[1], self.waiting[:limit])]

    def acknowledge(self, records):
        del self.waiting[: len(records)]


class StoredTable:
    def __init__(self, clock, index_lag):
        """`index_lag` draws how long a change takes to reach the index."""
        self._clock, self._index_lag = clock, index_lag
        self.partitions = defaultdict(dict)
        self.readers = []
        self._index, self._on_the_way, self._arrivals = defaultdict(dict), [], {}
        self._sequence = count(1)

    def get(self, pk, sk):
        return self.partitions.get(pk, {}).get(sk)

    def put(self, pk, sk, item, rest=()):
        """None removes it."""
        if (old := self.get(pk, sk)) == item:
            return
        if item:
            self.partitions[pk][sk] = item
        else:
            del self.partitions[pk][sk]
        sequence = next(self._sequence)
        if INDEX in (old or ()) or INDEX in (item or ()):
            arrival = max(self._clock.time + self._index_lag(), self._arrivals.get((pk, sk), 0))
            self._arrivals[pk, sk] = arrival
            heapq.heappush(self._on_the_way, (arrival, sequence, (sk, pk), old, item))
        for shard in self.readers:
            shard.add(_stream_record(sequence, {"pk": {"S": pk}, "sk": {"S": sk}}, old, item), rest)

    def indexed(self, partition):
        """By sort key and partition key."""
        while self._on_the_way and self._on_the_way[0][0] <= self._clock.time:
            *_, place, old, new = heapq.heappop(self._on_the_way)
            if INDEX in (old or ()):
                del self._index[old[INDEX]["S"]][place]
            if INDEX in (new or ()):
                self._index[new[INDEX]["S"]][place] = new
        return self._index[partition]

    def expire(self):
        for pk, items in list(self.partitions.items()):
            for sk, item in list(items.items()):
                if EXPIRES in item and int(item[EXPIRES]["N"]) < self._clock.time // SECOND:
                    self.put(pk, sk, None)


def _stream_record(sequence, keys, old, new):
    images = {name: image for name, image in (("OldImage", old), ("NewImage", new)) if image}
    return {
        "eventName": "REMOVE" if not new else "MODIFY" if old else "INSERT",
        "dynamodb": {"Keys": keys, **images, "SequenceNumber": str(sequence)},
    }

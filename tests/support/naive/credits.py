"""A balance, replayed one event at a time."""

from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby

from tests.support.naive.times import NEVER, within


@dataclass
class Grant:
    id: str | None
    count: Fraction
    begins: int
    expires: int = NEVER
    priority: int = 50

    def turn(self):
        """An allowance has no id, and goes before a grant that is otherwise equal."""
        return self.priority, self.expires, self.begins, self.id is not None


def replay(grants, dropped, draws, grants_until, draws_before):
    """What is left of each usable grant, what is owed, and what was forgiven."""
    steps = [(at, 2, credits) for at, credits in draws if at < draws_before]
    for number, grant in enumerate(grants):
        if grant.begins < grant.expires:
            changes = [(grant.begins, 1, number), (grant.expires, 0, number)]
            steps += [each for each in changes if each[0] <= grants_until]
    left, owed, forgiven = {}, Fraction(0), Fraction(0)

    def pay(credits):
        for number in sorted(left, key=lambda n: (*grants[n].turn(), n)):
            paid = min(credits, left[number])
            left[number], credits = left[number] - paid, credits - paid
        return credits

    for at, together in groupby(sorted(steps), key=lambda each: each[0]):
        drawn = 0
        for _, kind, subject in together:
            if kind == 0:
                del left[subject]
            elif kind == 1:
                left[subject] = grants[subject].count
            else:
                drawn += subject
        owed, uncovered = pay(owed), pay(drawn)
        owed, forgiven = (owed, forgiven + uncovered) if within(at, dropped) else (owed + uncovered, forgiven)
    return left, owed, forgiven


def edges_after(grants, dropped, now):
    stretches = [*dropped, *((each.begins, each.expires) for each in grants)]
    return sorted({NEVER, *(edge for each in stretches for edge in each if edge > now)})


def balance(grants, dropped, draws, now, at=None):
    left, owed, _ = replay(grants, dropped, draws, at or now, at or edges_after(grants, dropped, now)[0])
    return sum(left.values()) - owed, {grants[number].id: each for number, each in left.items()}


def overdraws(grants, dropped, before, after, now):
    def uncovered(draws, edge):
        return sum(replay(grants, dropped, draws, edge - 1, edge)[1:])

    return any(uncovered(after, edge) > uncovered(before, edge) for edge in edges_after(grants, dropped, now))

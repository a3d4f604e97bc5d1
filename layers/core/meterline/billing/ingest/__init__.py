"""Events on their way in: spends, events that are priced, and the rollup with all that follows counting."""

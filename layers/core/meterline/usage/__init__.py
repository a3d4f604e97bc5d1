"""Usage: derived from the events, and rebuildable from them.

After every commit, a meter's buckets equal the fold of the series' rows up to its cursor.
"""

"""Applying the Events table's changes to the series, and building new meters over past rows.

After every commit, a meter's buckets equal the fold of the series' rows up to its cursor.
"""

"""Moving a plan's subscribers to its present version, as a job.

A subscription commits together with the note of what became of it, and the job counts only notes. So however
often a shift is cut off or repeated, each subscription is moved once and counted once.
"""

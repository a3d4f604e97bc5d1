"""The deployed stack in one process: the same handlers, wired from the same template."""

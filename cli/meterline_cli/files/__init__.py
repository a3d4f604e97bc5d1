"""Events in files: reading them as people save them, and writing them so that they read back the same."""

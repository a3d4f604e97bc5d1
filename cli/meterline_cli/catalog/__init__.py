"""The catalogue as one YAML file: reading and writing it, and bringing a workspace in line with it."""

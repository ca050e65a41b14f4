"""The TOML workflow file and the readers of schedule and problem files."""

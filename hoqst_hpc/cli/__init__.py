"""The `hoqst` command."""

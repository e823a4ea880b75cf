"""The status page, its JSON, and metrics. Everything here is read-only."""

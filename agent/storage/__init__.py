"""SQLite: load history, readings, and the outbox of records."""

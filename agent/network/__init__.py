"""The feeder: its records, its areas, their linear models, and the load flow."""

"""Smart-meter history: wide and long CSV, Fluvius exports and NEM12, to net watts per customer and day."""

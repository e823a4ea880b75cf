"""The default method: one ACKF at the transformer (`filter`), and layers of prepared gains below it (`layer`)."""

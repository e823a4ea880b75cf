"""What operators are told: limits, alarms, records and the report."""

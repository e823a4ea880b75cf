"""Import what pandapower reads: its JSON and Excel files, and CGMES."""

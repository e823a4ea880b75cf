"""State estimation. Arrays go in and out; nothing here knows a file, socket, database or clock."""

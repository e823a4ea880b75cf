"""An emulated arm64 board with Debian and systemd, for `make test-board` and the memory on arm64."""

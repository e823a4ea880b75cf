"""Modbus meters: the transport, register profiles and their decoding. Only reads are ever sent."""

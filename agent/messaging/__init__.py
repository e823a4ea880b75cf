"""MQTT: topics, payloads and the connection to a broker."""

"""The office's side: the collector with its page, and pushes to gateways."""

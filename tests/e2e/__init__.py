"""The built programs, through real Envoy."""

"""A signing key that is rebuilt from the sensor's fingerprint for each photo."""

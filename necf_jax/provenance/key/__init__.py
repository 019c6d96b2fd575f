"""A signing key that the sensor's own noise unlocks."""

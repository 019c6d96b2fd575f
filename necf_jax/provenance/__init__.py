"""The two cryptographic schemes that tie a photo to a sensor."""

"""The driver and the reporter. They run the pure methods, and read the device."""

"""Turning any policy into a short rule that people can read, and run with numpy alone."""

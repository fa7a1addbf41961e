"""Settings, the profile file, passwords and the places where files live."""

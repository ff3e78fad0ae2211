"""Pictures and text for people to read."""

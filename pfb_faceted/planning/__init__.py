"""What is settled before any visibility is read."""

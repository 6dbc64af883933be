"""The publish stage uploads the tables, makes them current, and removes old files."""

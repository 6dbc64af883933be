"""The validate stage checks the raw and the prepared check-ins."""

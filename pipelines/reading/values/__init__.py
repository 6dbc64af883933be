"""From text to ids, times and coordinates, and telling which of them a column holds."""

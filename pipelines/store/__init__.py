"""What nextpoi keeps between tasks and between nights, and the formats it is kept in."""

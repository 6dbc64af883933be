"""What all check-ins say tonight: what is popular or dormant, and whether times of day are true."""

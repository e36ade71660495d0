"""What every algorithm says: checks, arrays from users' data, numerics and statuses."""

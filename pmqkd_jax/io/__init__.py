"""Reading tables and configuration, and storing results."""

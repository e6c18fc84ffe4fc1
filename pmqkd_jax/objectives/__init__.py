"""What a search maximises. Each objective turns a formula into a rate, and knows nothing of any protocol."""

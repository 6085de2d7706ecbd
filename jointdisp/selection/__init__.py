"""Terms, criteria and penalties, and the searches among them."""

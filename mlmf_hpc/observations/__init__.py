"""Reading measured records, and picking storms from them."""

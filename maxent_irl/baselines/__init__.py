"""Methods to compare the recursive models with."""

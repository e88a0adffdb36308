"""`RateTable` and its transformer: the population as users build and pass it."""

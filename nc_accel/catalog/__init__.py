"""Templates and model versions in Postgres, and whether they still describe their tables."""

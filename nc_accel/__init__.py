"""A Postgres proxy that answers dashboard aggregates from exact rollups and small neural models."""

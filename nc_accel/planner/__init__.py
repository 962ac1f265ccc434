"""From SQL to a request or a refusal, the choice of route, and the rewrite. No I/O."""

"""From a request to cells. No SQL, no I/O."""

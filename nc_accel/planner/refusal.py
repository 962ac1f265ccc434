"""Why a statement goes to Postgres."""

from enum import StrEnum


class Why(StrEnum):
    """The names of the refusals. They label metrics, so they hold nothing from the statement."""

    EXACT = "exact"
    NO_TEMPLATE = "no_template"
    NOT_AGGREGATE = "not_aggregate"
    SYNTAX = "syntax"
    FUNCTION = "function"
    RELATION = "relation"
    COLUMN = "column"
    AGGREGATE = "aggregate"
    SPLIT = "split"
    TIME_ZONE = "time_zone"
    ENGINE = "engine"
    ERROR_BOUND = "error_bound"
    LIMIT = "limit"
    ACCESS = "access"
    SHADOWED = "shadowed"
    STALE = "stale"
    TRANSACTION = "transaction"
    SESSION = "session"
    REJECTED = "rejected"
    INTERNAL = "internal"


class Refusal(Exception):
    """The statement is not accelerated. `reason` names the clause at fault and, where there is one, the cure."""

    def __init__(self, why: Why, reason: str, error_bound: float | None = None) -> None:
        super().__init__(reason)
        self.why = why
        self.reason = reason
        self.error_bound = error_bound
        """The bound of an estimate that was made and turned down."""
        self.template: str | None = None

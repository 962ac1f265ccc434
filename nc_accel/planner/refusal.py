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

    def __init__(self, why: Why, reason: str) -> None:
        super().__init__(reason)
        self.why = why
        self.reason = reason


class Effort:
    """Ends the planning of a statement that unfolds without limit, as CTEs that each use the last one twice do."""

    def __init__(self, steps: int = 50_000) -> None:
        self._left = steps

    def spend(self, steps: int = 1) -> None:
        self._left -= steps
        if self._left < 0:
            raise Refusal(Why.LIMIT, "the statement is too intricate to plan")

"""The HTTP API, and the page."""

from collections.abc import Collection
from importlib import metadata
from pathlib import Path
from typing import Annotated

import psycopg
from fastapi import FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from pydantic import BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException

from nc_accel.catalog.connect import explain
from nc_accel.engines.network import Json
from nc_accel.errors import NcAccelError
from nc_accel.explorer.guard import Guard
from nc_accel.explorer.site import Invalid, Replaced, Site, TimedOut, Unknown

_STATUSES: dict[type, int] = {Unknown: 404, Replaced: 409, Invalid: 422, TimedOut: 504}


class Question(BaseModel):
    """A selection, and what to show of it."""

    model_config = ConfigDict(extra="forbid")

    template: str
    version: int | None = Field(None, description="If given, it must be the version that is serving.")
    aggregate: str = Field("count(*)", description="The name of one of the model's `aggregates`.")
    selection: dict[str, list[str | list[str | None] | None]] = Field(
        {}, description="By view, the keys of the chosen groups; for a map, pairs of keys. null is NULL."
    )


def create_app(site: Site, token: str | None = None, hosts: Collection[str] = ()) -> FastAPI:
    # FastAPI's own documentation pages load their scripts from a CDN.
    app = FastAPI(
        title="nc_accel explorer",
        version=metadata.version("nc-accel"),
        openapi_url="/api/openapi.json",
        docs_url=None,
        redoc_url=None,
    )

    @app.get("/api/templates")
    def templates() -> list[Json]:
        """The trained templates, and whether each is fresh."""
        return site.templates()

    @app.get("/api/model")
    def model(template: str) -> Response:
        """A template's views, aggregates and network."""
        return Response(site.bundle(template), media_type="application/json")

    @app.post("/api/exact")
    def exact(question: Question) -> Json:
        """Postgres's total, and its answer for each view. A view ignores its own part of the selection."""
        return site.exact(question.template, question.version, question.aggregate, question.selection)

    @app.get("/api/recommendations")
    def recommendations(template: str, k: Annotated[int, Query(ge=1, le=50)] = 12) -> list[Json]:
        """The best charts of a template's table."""
        return site.recommendations(template, k)

    @app.get("/api/status")
    def status() -> list[Json]:
        """Every template's age, size and error, and how the proxies have routed its queries."""
        return site.status()

    for kind in (NcAccelError, psycopg.Error, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, _failure)
    app.mount("/", StaticFiles(directory=Path(__file__).with_name("static"), html=True))
    app.add_middleware(Guard, token=token, hosts=hosts)
    return app


def _failure(_: Request, error: Exception) -> JSONResponse:
    if isinstance(error, RequestValidationError):
        first = error.errors()[0]
        status, message = 422, f"{'.'.join(map(str, first['loc'][:4]))}: {first['msg']}"
    elif isinstance(error, HTTPException):
        status, message = error.status_code, error.detail
    else:
        status, message = _STATUSES.get(type(error), 503), explain(error)
    # A message may quote the request, and JSON may hold half of a surrogate pair.
    return JSONResponse({"error": message.encode(errors="replace").decode()}, status)

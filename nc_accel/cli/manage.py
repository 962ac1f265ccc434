"""`list`, `show`, `rollback`, `drop` and `extension`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nc_accel.catalog.connect import Connection, connect
from nc_accel.cli.options import AsJson, CatalogDsn, Dsn, Name
from nc_accel.cli.output import note, print_json, print_table, say, size
from nc_accel.cli.train import report_rows

if TYPE_CHECKING:
    from nc_accel.catalog.store import Entry, Version

_LIST_SECONDS, _SHOW_SECONDS = 2, 30
"""How long each command lets the scan for a template's freshness run."""


def list_templates(dsn: Dsn = "", catalog: CatalogDsn = None, as_json: AsJson = False) -> None:
    """List the templates, with their versions, sizes and freshness."""
    from nc_accel.catalog.store import Catalog

    with Catalog.open(dsn, catalog) as store, connect(dsn) as conn:
        found = [_summary(conn, entry, _LIST_SECONDS) for entry in store.entries()]
    if as_json:
        print_json(found)
    elif not found:
        note("No templates yet. Try: nc-accel register --table TABLE")
    else:
        rows = []
        for each in found:
            trained: list[object] = [None] * 4
            if each["version"]:
                sizes = size(each["network_bytes"]), size(each["rollup_bytes"])
                trained = [each["version"], _moment(each), *sizes]
            rows.append([each["name"], each["table"], *trained, each["freshness"]])
        print_table(("name", "table", "version", "trained", "network", "rollups", "freshness"), rows)


def show(name: Name, dsn: Dsn = "", catalog: CatalogDsn = None, as_json: AsJson = False) -> None:
    """Show a template, its versions, and whether its model is fresh."""
    from nc_accel.catalog.store import Catalog
    from nc_accel.template.files import template_toml

    with Catalog.open(dsn, catalog) as store, connect(dsn) as conn:
        entry = store.entry(name)
        found = _summary(conn, entry, _SHOW_SECONDS)
    report = entry.serving.report if entry.serving else None
    if as_json:
        versions = [{**_facts(version), "serving": version.serving} for version in entry.versions]
        print_json({**found, "template": entry.spec, "report": report, "versions": versions})
        return
    say(template_toml(entry.template))
    rows = [("freshness", ": ".join(filter(None, (found["freshness"], found["reason"]))))]
    if report is not None:
        kept = ", ".join(str(version.number) for version in entry.versions)
        rows += [("version", f"{found['version']} (kept: {kept})"), ("trained", _moment(found))]
        rows += report_rows({**report, **found})
    print_table((), rows)
    if found["template_changed"]:
        say("The template was replaced after this version was trained; train it for the change to take effect.")


def rollback(name: Name, dsn: Dsn = "", catalog: CatalogDsn = None, as_json: AsJson = False) -> None:
    """Serve the version before the present one."""
    from nc_accel.catalog.store import Catalog

    with Catalog.open(dsn, catalog) as store:
        facts = _facts(store.rollback(name))
    if as_json:
        print_json({"name": name, **facts})
    else:
        say(f"{name} is back at version {facts['version']}, trained {_moment(facts)}.")


def drop(name: Name, dsn: Dsn = "", catalog: CatalogDsn = None, as_json: AsJson = False) -> None:
    """Delete a template and all its versions. The table is not touched."""
    from nc_accel.catalog.store import Catalog

    with Catalog.open(dsn, catalog) as store:
        store.drop(name)
    if as_json:
        print_json({"name": name, "dropped": True})
    else:
        say(f"Dropped {name}.")


def extension(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Usually $(pg_config --sharedir)/extension.")],
    as_json: AsJson = False,
) -> None:
    """Write the files that let CREATE EXTENSION nc_accel create the catalog."""
    from nc_accel.catalog.migrate import extension_files

    folder.mkdir(parents=True, exist_ok=True)
    files = extension_files()
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")
    if as_json:
        print_json({"files": [str(folder / name) for name in files]})
    else:
        say(f"Wrote {', '.join(files)} to {folder}.")


def _facts(version: "Version | None") -> dict[str, Any]:
    names = ("trained_at", "rows", "network_bytes", "rollup_bytes")
    return {"version": version and version.number, **{name: getattr(version, name, None) for name in names}}


def _summary(conn: Connection, entry: "Entry", seconds: float) -> dict[str, Any]:
    from nc_accel.catalog.status import glance

    version = entry.serving
    status = glance(conn, version, seconds) if version else None
    return {
        "name": entry.name,
        "table": entry.spec["table"],
        **_facts(version),
        "freshness": status.state if status else "untrained",
        "reason": status and status.reason,
        "template_changed": version is not None and version.spec != entry.spec,
    }


def _moment(facts: dict[str, Any]) -> str:
    return f"{facts['trained_at'].astimezone():%Y-%m-%d %H:%M:%S %Z}"

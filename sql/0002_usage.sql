-- What the proxies have seen: counts for each template, and the shapes of the aggregates that they forwarded.

CREATE TABLE nc_accel.routes (
    template_id uuid NOT NULL REFERENCES nc_accel.templates ON DELETE CASCADE,
    route text NOT NULL,
    -- The name of the refusal; empty unless the route is postgres.
    refusal text NOT NULL,
    statements bigint NOT NULL,
    seconds float8 NOT NULL,
    last_seen timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (template_id, route, refusal)
);

CREATE TABLE nc_accel.shapes (
    -- As in templates.
    source text NOT NULL,
    -- Of the SQL, which can be too long for an index.
    digest bytea NOT NULL,
    -- With parameters in place of its literals, and no comments.
    sql text NOT NULL,
    -- The latest.
    refusal text NOT NULL,
    statements bigint NOT NULL,
    seconds float8 NOT NULL,
    last_seen timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (source, digest)
);

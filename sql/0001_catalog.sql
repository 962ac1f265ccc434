-- Templates and their trained versions.
--
-- Files named NNNN_name.sql run once each, in order, in the schema's first transaction that finds them missing.
-- Never edit one that has been released. A new table is private to its owner, and part of pg_dump, without
-- saying so: nc_accel/catalog/migrate.py sees to both.

CREATE TABLE nc_accel.migrations (
    number integer PRIMARY KEY,
    applied_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE nc_accel.templates (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    -- Empty for the catalog's own database; else 'system identifier/database name'.
    source text NOT NULL,
    name text NOT NULL,
    -- Not jsonb, which would reorder the dimensions.
    spec json NOT NULL,
    registered_at timestamptz NOT NULL DEFAULT now(),
    UNIQUE (source, name)
);

CREATE TABLE nc_accel.versions (
    id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
    template_id uuid NOT NULL REFERENCES nc_accel.templates ON DELETE CASCADE,
    version integer NOT NULL,
    serving boolean NOT NULL,
    -- The template as it was trained.
    spec json NOT NULL,
    trained_at timestamptz NOT NULL,
    rows bigint NOT NULL,
    network_bytes bigint NOT NULL,
    rollup_bytes bigint NOT NULL,
    report json NOT NULL,
    -- What the table held, to tell later whether it has changed.
    fingerprint json NOT NULL,
    -- The model: a header with its format number and checksum, and safetensors.
    meta jsonb NOT NULL,
    tensors bytea NOT NULL,
    UNIQUE (template_id, version)
);
CREATE UNIQUE INDEX versions_serving ON nc_accel.versions (template_id) WHERE serving;

-- The proxy replaces the call in an estimated answer. Any answer that reaches this function is exact.
CREATE FUNCTION nc_accel.margin(anyelement) RETURNS float8
    LANGUAGE sql IMMUTABLE PARALLEL SAFE AS 'SELECT 0::pg_catalog.float8';

GRANT USAGE ON SCHEMA nc_accel TO PUBLIC;
GRANT EXECUTE ON FUNCTION nc_accel.margin(anyelement) TO PUBLIC;

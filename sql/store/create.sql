{# A new store, as all the migrations together would leave it. A test holds the two alike. #}
CREATE TABLE {{ schema }}.flame_db_version (version_num VARCHAR(32) NOT NULL);

CREATE TABLE {{ schema }}.runs (
    run TEXT NOT NULL,
    name TEXT NOT NULL,
    status TEXT NOT NULL,
    published BOOLEAN NOT NULL,
    method TEXT NOT NULL,
    package_version TEXT NOT NULL,
    source TEXT NOT NULL,
    options TEXT NOT NULL,
    seed BIGINT NOT NULL,
    source_rows BIGINT,
    fingerprint TEXT,
    started_at TIMESTAMP WITH TIME ZONE NOT NULL,
    finished_at TIMESTAMP WITH TIME ZONE,
    timings TEXT,
    error TEXT,
    summary TEXT
);

CREATE TABLE {{ schema }}.flame_db_manifests (run TEXT NOT NULL, manifest TEXT NOT NULL);

CREATE TABLE {{ schema }}.flame_db_checks (
    run TEXT NOT NULL,
    verdict TEXT NOT NULL,
    check_name TEXT NOT NULL,
    status TEXT NOT NULL,
    figure DOUBLE PRECISION,
    threshold DOUBLE PRECISION,
    message TEXT NOT NULL
);

INSERT INTO {{ schema }}.flame_db_version (version_num) VALUES ('{{ revision }}')

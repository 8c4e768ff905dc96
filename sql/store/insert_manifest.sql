-- How to read the run's tables.
INSERT INTO {{ manifests }} (run, manifest) VALUES ({{ d.literal(run) }}, {{ d.literal(manifest) }})

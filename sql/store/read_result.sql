SELECT summary, manifest
FROM {{ runs }} AS runs
JOIN {{ manifests }} AS manifests ON manifests.run = runs.run
WHERE runs.run = {{ d.literal(run) }}

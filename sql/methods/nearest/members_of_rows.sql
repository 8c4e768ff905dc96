SELECT unit, in_set AS grp, TRUE AS is_main FROM {{ rows }} AS units WHERE in_set IS NOT NULL

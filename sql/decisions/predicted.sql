-- The units of a run that used no model, with one's predictions of their outcome without treatment and with it.
SELECT *, new_mu0 AS mu0, new_mu0 + new_lift AS mu1 FROM {{ scored }} AS scored

import flame_db


def model(dbt, session):
    # dbt holds a transaction open on its connection, so the rows are matched in a temporary DuckDB.
    orders = dbt.ref("orders")
    return flame_db.match(orders, treatment="coupon", outcome="spend", id="customer", max_imbalance=0.2).effects()

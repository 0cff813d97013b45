"""The benchmark's cases by name. A new case is a module here and an entry in this list."""

from cases import (
    checks,
    cluster,
    crops,
    daily,
    delta,
    kafka,
    orders,
    recipes,
    reruns,
    resources,
    s3,
    shapes,
    tpc,
    trips,
)

CASES = {
    case.name: case
    for case in [
        crops.BESIDE_PEERS,
        recipes.BESIDE_PEERS,
        crops.FROM_CSV,
        trips.CASE,
        orders.CASE,
        *tpc.CASES,
        *shapes.CASES,
        checks.CASE,
        *resources.CASES,
        cluster.SCALING,
        cluster.SCHEDULING,
        reruns.IDLE,
        reruns.CORRECTION,
        daily.YEAR,
        daily.DUMPS,
        s3.CASE,
        *delta.CASES,
        kafka.CASE,
    ]
}

"""The utility's register in a network: each customer's PV, battery and charger."""

from agent.network.model import Customer, Network

#: The fields of a customer, each with what it counts.
RATINGS = {"pv_kw": "roofs", "battery_kw": "batteries", "charger_kw": "chargers"}
#: Beyond these, a rating is in another unit.
LEAST_KW = 0.1
TOO_MANY_KW = 1000.0
TOO_MANY_KW_ON_FEWER_PHASES = 100.0


def _ratings(customer: Customer) -> dict[str, float]:
    """Those that are known."""
    return {field: kw for field in RATINGS if (kw := getattr(customer, field)) is not None}


def has_register(network: Network) -> bool:
    return any(map(_ratings, network.customers))


def register_in_words(network: Network) -> str:
    known = [_ratings(customer) for customer in network.customers]
    counts = []
    for field, devices in RATINGS.items():
        sizes = [ratings[field] for ratings in known if field in ratings]
        if sizes:
            counts.append(f"{devices} {len(sizes) - sizes.count(0)} ({round(sum(sizes), 1):g} kW)")
        else:
            counts.append(f"{devices} not known")
    return f"the register covers {sum(map(bool, known))} of {len(known)} customers: {', '.join(counts)}"


def rating_faults(customer: Customer) -> list[str]:
    too_many = TOO_MANY_KW if len(customer.phases) == 3 else TOO_MANY_KW_ON_FEWER_PHASES
    faults = []
    for field, kw in _ratings(customer).items():
        stated = f"customer {customer.name}: {field} is {kw:g}"
        if kw < 0:
            faults.append(f"{stated}. Write the rating without a sign, or 0 for none.")
        elif kw >= too_many:
            faults.append(f"{stated}, but its connection takes less than {too_many:g} kW. Give kW, and not watts.")
        elif 0 < kw < LEAST_KW:
            faults.append(f"{stated}, which is less than any such device has. Give kW, and not MW; or 0 for none.")
    return faults

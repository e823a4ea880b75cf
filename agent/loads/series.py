"""The names under which history holds its series.

A customer's net power has the customer's name, in lower case. Anything else has a mark that no name can hold.
"""

LINE_MARK = "\x1f"
QUANTITY_MARK = "\x1e"
ACTIVE = "p"
REACTIVE = "q"
VOLTAGE = "v"  # a meter with several voltage inputs has v1, v2 and v3
QUANTITIES = (ACTIVE, REACTIVE, VOLTAGE, "v1", "v2", "v3")


def customer_series(name: str, quantity: str) -> str:
    return name if quantity == ACTIVE else f"{name}{QUANTITY_MARK}{quantity}"


def transformer_series(channel: str) -> str:
    """The interval means of a channel of the transformer's meter."""
    return f"{QUANTITY_MARK}{channel}"


def split_series(series: str) -> tuple[str, str]:
    """The customer and the quantity. The transformer has no name."""
    name, _, quantity = series.partition(QUANTITY_MARK)
    return name, quantity or ACTIVE


def line_series(line: str, phase: int) -> str:
    """The measured power along a line on a phase. The empty name is the transformer."""
    return f"{LINE_MARK}{line.lower()}{LINE_MARK}{phase}"


def line_and_phase(series: str) -> tuple[str, int]:
    _, line, phase = series.split(LINE_MARK)
    return line, int(phase)


def is_customers(series: str) -> bool:
    return not series.startswith((LINE_MARK, QUANTITY_MARK))
